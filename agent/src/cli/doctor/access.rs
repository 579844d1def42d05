//! Whether the service's user can reach what it needs, and others cannot.

use std::ffi::CString;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, ensure};
use keyward_base::finding::Finding;
use keyward_device::{CredentialSource, Driver};
use keyward_store::DATABASE_FILE;
use nix::unistd::{self, AccessFlags, Gid, Group, Uid, User};

use crate::config::{CertificateSource, Config, DEFAULT_FILE};

pub struct ServiceUser {
    user: User,
    groups: Vec<Gid>,
}

impl ServiceUser {
    /// `None` if that is whoever runs this, or if only root could check as another user.
    ///
    /// Unless it is `named`, it is the unit's user for the default configuration, and otherwise
    /// the owner of the data directory.
    pub fn find(named: Option<&str>, file: &Path, config: &Config) -> anyhow::Result<Option<Self>> {
        if !Uid::effective().is_root() {
            ensure!(named.is_none(), "only root can check as another user");
            return Ok(None);
        }
        let is_units = file.canonicalize().is_ok_and(|file| file == Path::new(DEFAULT_FILE));
        let of_unit = |property| if is_units { unit_property(property) } else { Vec::new() };
        let user = match named.map(str::to_owned).or(of_unit("User").pop()) {
            Some(name) => Some(
                User::from_name(&name)?.with_context(|| format!("there is no user {name:?}"))?,
            ),
            None => config
                .data_dir
                .metadata()
                .map_or(Ok(None), |dir| User::from_uid(dir.uid().into()))?,
        };
        let Some(user) = user.filter(|user| !user.uid.is_root()) else { return Ok(None) };
        let mut groups = unistd::getgrouplist(&CString::new(user.name.as_str())?, user.gid)?;
        for name in of_unit("SupplementaryGroups") {
            groups.push(
                Group::from_name(&name)?
                    .with_context(|| {
                        format!("the unit names the group {name:?}, which does not exist")
                    })?
                    .gid,
            );
        }
        Ok(Some(Self { user, groups }))
    }

    /// For the rest of the process. Returns the user's name.
    pub fn assume(self) -> anyhow::Result<String> {
        let Self { user, groups } = self;
        let assumed = unistd::setgroups(&groups)
            .and_then(|()| unistd::setgid(user.gid))
            .and_then(|()| unistd::setuid(user.uid));
        assumed.with_context(|| format!("cannot check as the user {}", user.name))?;
        Ok(user.name)
    }
}

/// Empty without systemd, or without the unit.
fn unit_property(name: &str) -> Vec<String> {
    let shown = Command::new("systemctl")
        .args(["show", "keyward.service", "--value", "--property", name])
        .output();
    let shown = shown.map(|shown| shown.stdout).unwrap_or_default();
    String::from_utf8_lossy(&shown).split_whitespace().map(str::to_owned).collect()
}

/// What this process cannot reach. systemd reads the credentials itself, so they are left out.
pub fn unreachable(file: &Path, config: &Config) -> Vec<Finding> {
    const REMEDY: &str = "give it to that user, or to a group of that user's";
    let mut wanted =
        vec![(config.data_dir.clone(), AccessFlags::R_OK | AccessFlags::W_OK | AccessFlags::X_OK)];
    for device in config.devices.values() {
        if let Some(CredentialSource::File(path)) = device.settings.driver.credential() {
            wanted.push((path.clone(), AccessFlags::R_OK));
        }
    }
    if let Some(CertificateSource::Files { certificate, key }) = &config.listen.tls_certificate {
        wanted.extend([certificate, key].map(|path| (path.clone(), AccessFlags::R_OK)));
    }
    wanted.retain(|(path, access)| unistd::access(path, *access) == Err(nix::Error::EACCES));
    let denied = wanted.iter().map(|(path, _)| format!("{}: permission denied", path.display()));
    let unreadable =
        Config::load(file).err().map(|error| keyward_client::redaction::redact(&error.to_string()));
    unreadable.into_iter().chain(denied).map(|message| Finding::fault(message, REMEDY)).collect()
}

pub fn permissions(file: &Path, config: &Config) -> Vec<Finding> {
    let is_open = |path: &Path, bits| path.metadata().is_ok_and(|file| file.mode() & bits != 0);
    let (dir, mut findings) = (&config.data_dir, Vec::new());
    let modules = config.devices.values().filter_map(|device| match &device.settings.driver {
        Driver::Pkcs11(token) => Some(&*token.module),
        Driver::Tpm(_) => None,
    });
    for path in modules.chain([file, dir]).filter(|path| is_open(path, 0o002)) {
        findings.push(Finding::fault(
            format!("every user can change {}", path.display()),
            "run chmod o-w on it",
        ));
    }
    let mut private = vec![dir.join(DATABASE_FILE), dir.join(keyward_store::audit::FOLDER)];
    private.retain(|_| is_open(dir, 0o001));
    if let Some(CertificateSource::Files { key, .. }) = &config.listen.tls_certificate {
        private.push(key.clone());
    }
    for path in private.iter().filter(|path| is_open(path, 0o006)) {
        findings.push(Finding::fault(
            format!("every user can read {}", path.display()),
            "run chmod o-rwx on it",
        ));
    }
    let owner = dir.metadata().map(|dir| dir.uid()).ok().filter(|owner| *owner != 0);
    let is_foreign = |entry: &fs::DirEntry| {
        entry.file_name() != "lost+found"
            && entry.metadata().is_ok_and(|file| owner.is_some_and(|owner| owner != file.uid()))
    };
    if let Some(entry) = fs::read_dir(dir).into_iter().flatten().flatten().find(is_foreign) {
        findings.push(Finding::fault(
            format!("{} does not belong to the directory's owner", entry.path().display()),
            format!("run chown -R --reference={0} {0}", dir.display()),
        ));
    }
    if findings.is_empty() {
        findings.push(Finding::ok(
            "other users can neither read the data nor change the configuration",
        ));
    }
    findings
}
