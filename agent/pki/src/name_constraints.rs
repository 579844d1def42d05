//! Name constraints (RFC 5280, section 4.2.1.10).

use std::mem::discriminant;

use const_oid::db::{rfc3280, rfc4519, rfc5280};

use super::asn1::Element;
use super::certificate::Certificate;
use super::general_name::GeneralName;
use super::name::Name;
use super::syntax::split_address;
use super::{Malformed, asn1};

#[derive(Default)]
pub struct NameConstraints {
    permitted: Vec<GeneralName>,
    excluded: Vec<GeneralName>,
}

impl NameConstraints {
    /// Fails on a constraint that could not be enforced.
    pub fn of(certificate: &Certificate) -> Result<Option<Self>, Malformed> {
        let Some(extension) = certificate.extensions.find(rfc5280::ID_CE_NAME_CONSTRAINTS) else {
            return Ok(None);
        };
        let mut constraints = Self::default();
        for subtrees in Element::parse(&extension.value)?.children(asn1::SEQUENCE)? {
            let (list, tag) = match subtrees.tag == asn1::context(0) {
                true => (&mut constraints.permitted, asn1::context(0)),
                false => (&mut constraints.excluded, asn1::context(1)),
            };
            for subtree in subtrees.children(tag)? {
                let [base] = subtree.fields("a name constraint without minimum or maximum")?;
                list.push(match GeneralName::parse(base)? {
                    GeneralName::Opaque(_) => {
                        return Err(Malformed::new(
                            "it constrains a kind of \
                        name other than DNS, IP, e-mail, URI and directory",
                        ));
                    }
                    GeneralName::Ip(range) if ![8, 32].contains(&range.len()) => {
                        return Err(Malformed::new("its IP constraint is malformed"));
                    }
                    base => base,
                });
            }
        }
        Ok(Some(constraints))
    }

    /// The first of a certificate's names that is not allowed.
    pub fn violation(
        &self,
        subject: &Name,
        alternative_names: &[GeneralName],
        is_ca: bool,
    ) -> Option<GeneralName> {
        let mut names = alternative_names.to_vec();
        if !subject.is_empty() {
            names.push(GeneralName::Directory(subject.clone()));
        }
        names.extend(subject.all_values(rfc3280::EMAIL_ADDRESS).map(GeneralName::Email));
        // Clients fall back on the common name when there is no DNS name.
        if !is_ca && !alternative_names.iter().any(|name| matches!(name, GeneralName::Dns(_))) {
            let hosts =
                subject.values(rfc4519::CN).filter(|name| name.contains('.') && is_host(name));
            names.extend(hosts.map(|host| GeneralName::Dns(host.into())));
        }
        names.into_iter().find(|name| !self.allows(name))
    }

    fn allows(&self, name: &GeneralName) -> bool {
        let same_kind = |base: &&GeneralName| discriminant(*base) == discriminant(name);
        let mut permitted = self.permitted.iter().filter(same_kind).peekable();
        // A name that cannot be judged fails every constraint on its kind.
        let is_permitted =
            permitted.peek().is_none() || permitted.any(|base| is_within(name, base) == Some(true));
        is_permitted
            && self
                .excluded
                .iter()
                .filter(same_kind)
                .all(|base| is_within(name, base) == Some(false) && !wildcard_covers(name, base))
    }
}

fn is_within(name: &GeneralName, base: &GeneralName) -> Option<bool> {
    use GeneralName::{Directory, Dns, Email, Ip, Uri};
    Some(match (name, base) {
        (Directory(name), Directory(base)) => name.is_readable().then(|| name.is_within(base))?,
        (Dns(host), Dns(base)) => host_is(host, base)? || is_subdomain(host, base),
        (Email(address), Email(base)) => {
            let (mailbox, host) = split_address(address)?;
            match base.rsplit_once('@') {
                Some((base_mailbox, base_host)) => {
                    host_is(host, base_host)? && mailbox == base_mailbox
                }
                None => host_is(host, base)?,
            }
        }
        (Uri(uri), Uri(base)) => {
            name.check_syntax().ok()?;
            let uri: hyper::Uri = uri.parse().ok()?;
            uri.scheme()?;
            host_is(uri.host().filter(|host| host.parse::<std::net::IpAddr>().is_err())?, base)?
        }
        (Ip(address), Ip(range)) => {
            let (network, mask) = range.split_at(range.len() / 2);
            address.len() == network.len()
                && address
                    .iter()
                    .zip(network)
                    .zip(mask)
                    .all(|((ours, theirs), mask)| ours & mask == theirs & mask)
        }
        _ => return None,
    })
}

/// A base with a leading dot stands for the hosts below it, and an empty one for all.
fn host_is(host: &str, base: &str) -> Option<bool> {
    is_host(host).then(|| {
        base.is_empty()
            || host.eq_ignore_ascii_case(base)
            || (base.starts_with('.') && is_subdomain(host, base))
    })
}

fn is_subdomain(host: &str, base: &str) -> bool {
    host.to_ascii_lowercase()
        .ends_with(&format!(".{}", base.trim_start_matches('.').to_ascii_lowercase()))
}

/// `*.example` is not below `secret.example`, yet a client would accept it for that host.
fn wildcard_covers(name: &GeneralName, base: &GeneralName) -> bool {
    let (GeneralName::Dns(name), GeneralName::Dns(base)) = (name, base) else { return false };
    match (name.split_once('.'), base.split_once('.')) {
        (Some((label, parent)), Some((_, base_parent))) => {
            label.contains('*') && parent.eq_ignore_ascii_case(base_parent)
        }
        _ => false,
    }
}

pub(super) fn is_host(text: &str) -> bool {
    text.split('.').all(|label| {
        !label.is_empty()
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_*".contains(&byte))
    })
}

#[cfg(test)]
mod tests {
    use GeneralName::{Dns, Email, Ip, Uri};

    use super::*;

    #[test]
    fn each_kind_of_name_is_judged_by_its_own_rule() {
        let constraints = NameConstraints {
            permitted: vec![
                Dns("team.example".into()),
                Email(".example".into()),
                Uri("team.example".into()),
                Ip(vec![192, 0, 2, 0, 255, 255, 255, 0]),
            ],
            excluded: vec![Dns("db.team.example".into())],
        };
        for (name, allowed) in [
            (Dns("TEAM.example".into()), true),
            (Dns("a.b.team.example".into()), true),
            (Dns("*.web.team.example".into()), true),
            (Dns("steam.example".into()), false),
            (Dns("x.db.team.example".into()), false),
            (Dns("db.team.example.".into()), false),
            (Dns("*.team.example".into()), false),
            (Dns("other.test\0.team.example".into()), false),
            (Email("a@team.example".into()), true),
            (Email("a@example".into()), false),
            (Email("a@other.test@team.example".into()), false),
            (Email("\"a@other.test\"@team.example".into()), false),
            (Uri("https://other.test@a@team.example/".into()), false),
            (Uri("spiffe://team.example/web".into()), true),
            (Uri("https://team.example@other.test/".into()), false),
            (Uri("urn:team.example".into()), false),
            (Ip(vec![192, 0, 2, 9]), true),
            (Ip(vec![192, 0, 3, 9]), false),
            (Ip(vec![0; 16]), false),
        ] {
            assert_eq!(constraints.allows(&name), allowed, "{name}");
        }
    }
}
