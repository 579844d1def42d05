use std::fs;
use std::time::Instant;

use jiff::SignedDuration;

use super::search::{Filter, Keep, Search};
use super::*;

impl AuditLog {
    async fn verify(&self) -> Result<Head, VerifyError> {
        let last = Some(self.head());
        verify(&self.dir, &Expectations { last, ..Default::default() })
            .map(|verified| verified.head)
    }
}

async fn log_with(dir: &Path, count: usize) -> AuditLog {
    let log = AuditLog::open(dir, 1 << 20, None).unwrap();
    for index in 0..count {
        let entry = Entry { action: format!("call {index}\n\"}}"), ..Entry::default() };
        log.record(Timestamp::UNIX_EPOCH, &entry).await.unwrap();
    }
    log
}

#[tokio::test]
async fn the_chain_continues_after_a_restart_and_a_torn_line() {
    let dir = tempfile::tempdir().unwrap();
    log_with(dir.path(), 2).await.close().await;
    let path = dir.path().join(segments::CURRENT);
    fs::write(&path, [fs::read(&path).unwrap(), b"{\"seq\":3,\"ti".to_vec()].concat()).unwrap();
    assert_eq!(log_with(dir.path(), 2).await.verify().await.unwrap().seq, 4);
    assert_eq!(fs::read(path.with_extension("torn")).unwrap(), b"{\"seq\":3,\"ti\n");
}

#[tokio::test]
async fn every_change_to_the_file_is_found() {
    let dir = tempfile::tempdir().unwrap();
    let log = log_with(dir.path(), 3).await;
    let path = dir.path().join(segments::CURRENT);
    let original = fs::read_to_string(&path).unwrap();
    let lines: Vec<_> = original.split_inclusive('\n').collect();
    for (changed, cause) in [
        (original.replace("call 1", "call 9"), "line 2"),
        (original.replace("call 2", "call 9"), "line 3"),
        ([lines[0], lines[2]].concat(), "line 2"),
        ([lines[1], lines[2]].concat(), "line 1"),
        ([lines[0], lines[2], lines[1]].concat(), "line 2"),
        ([lines[0], lines[1]].concat(), "ends after line 2"),
    ] {
        fs::write(&path, changed).unwrap();
        let message = log.verify().await.unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }

    let other = tempfile::tempdir().unwrap();
    let rebuilt = log_with(other.path(), 2).await;
    rebuilt.record(Timestamp::UNIX_EPOCH, &Entry::default()).await.unwrap();
    fs::copy(other.path().join(segments::CURRENT), &path).unwrap();
    assert!(log.verify().await.unwrap_err().to_string().contains("rebuilt"));
}

/// Line N is from second N, and every seventh is by "seven".
async fn long_log(dir: &Path, count: i64) -> AuditLog {
    let log = AuditLog::open(dir, 400_000, None).unwrap();
    for number in 1..=count {
        let caller = if number % 7 == 0 { "seven" } else { "other" }.into();
        let entry = Entry { caller, outcome: Outcome::Success, ..Entry::default() };
        log.record(second(number), &entry).await.unwrap();
    }
    log
}

fn second(number: i64) -> Timestamp {
    Timestamp::from_second(number).unwrap()
}

#[tokio::test]
async fn a_search_in_parts_finds_every_match_once_in_plain_and_compressed_files() {
    let dir = tempfile::tempdir().unwrap();
    let log = long_log(dir.path(), 6000).await;
    assert!(pruning::compress_one(dir.path(), &|| false).unwrap());
    assert_eq!(log.verify().await.unwrap().seq, 6000);
    for (keep, limit, since) in [
        (Keep::Oldest, 100, 0),
        (Keep::Newest, 100, 0),
        (Keep::Oldest, 9999, 3300),
        (Keep::Newest, 9999, 700),
    ] {
        let (mut lines, mut found) = (5..=5990, Vec::new());
        while !lines.is_empty() {
            let filter = Filter {
                members: vec![("caller", "seven".into())],
                since: Some(second(since)),
                until: Some(second(5900)),
            };
            let part = Search { lines, filter, limit, keep, deadline: Some(Instant::now()) }
                .run(dir.path())
                .unwrap();
            assert!(part.records.len() <= limit);
            let at = if keep == Keep::Oldest { found.len() } else { 0 };
            found.splice(at..at, part.records.iter().map(|record| record["seq"].as_i64().unwrap()));
            lines = part.rest;
        }
        assert_eq!(found, Vec::from_iter((since.max(5)..=5900).filter(|number| number % 7 == 0)));
    }
}

#[tokio::test]
async fn only_closed_files_beyond_a_limit_are_surplus() {
    let dir = tempfile::tempdir().unwrap();
    long_log(dir.path(), 6000).await;
    let Segments(segments) = Segments::open(dir.path()).unwrap();
    let ends: Vec<_> = segments.iter().filter_map(|segment| segment.last()).collect();
    let surplus = |max_age: Option<i64>, max_bytes| {
        let limits = pruning::Limits {
            compress: false,
            max_age: max_age.map(SignedDuration::from_secs),
            max_bytes,
        };
        pruning::surplus(dir.path(), &limits, second(6000)).unwrap().map(|(head, _)| head.seq)
    };
    let (total, age_of_second) = (folder_bytes(dir.path()), 6000 - ends[0].cast_signed() - 1);
    assert_eq!([surplus(None, None), surplus(Some(age_of_second), Some(total))], [None, None]);
    assert_eq!(
        [surplus(Some(age_of_second - 1), None), surplus(None, Some(total - 1))],
        [Some(ends[0]); 2]
    );
    assert_eq!(surplus(Some(0), Some(0)), ends.last().copied());
}

#[tokio::test]
async fn a_sync_that_has_failed_is_never_believed_again() {
    let dir = tempfile::tempdir().unwrap();
    let log = log_with(dir.path(), 1).await;
    assert!(log.writer.lock().note_sync(Err(io::Error::other("EIO"))).is_err());
    assert!(log.sync().await.is_err() && log.health().is_err());
    let essential = Entry { reserve: Reserve::All, outcome: Outcome::Success, ..Entry::default() };
    assert!(log.record(Timestamp::UNIX_EPOCH, &essential).await.is_err());
}

#[tokio::test]
async fn zeros_at_the_end_are_cut_off_and_noted_however_many() {
    for zeros in [1, 3 << 20] {
        let dir = tempfile::tempdir().unwrap();
        log_with(dir.path(), 2).await.close().await;
        let path = dir.path().join(segments::CURRENT);
        fs::write(&path, [fs::read(&path).unwrap(), vec![0; zeros]].concat()).unwrap();
        assert_eq!(log_with(dir.path(), 1).await.verify().await.unwrap().seq, 3);
        assert!(Loss::read(dir.path()).unwrap().cause.contains(&format!("{zeros} bytes of zeros")));
    }
}

#[tokio::test]
async fn an_unreadable_closed_file_does_not_stop_the_limits() {
    let dir = tempfile::tempdir().unwrap();
    long_log(dir.path(), 6000).await.close().await;
    let limits = pruning::Limits { max_bytes: Some(1), ..Default::default() };
    let last = || pruning::surplus(dir.path(), &limits, second(0)).unwrap().unwrap().0;
    let (before, Segments(files)) = (last(), Segments::open(dir.path()).unwrap());
    assert!(files.len() > 3);
    fs::write(dir.path().join(segments::closed_name(files[1].last().unwrap())), "").unwrap();
    assert_eq!(last(), before);
}
