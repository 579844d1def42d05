//! The one thread that writes. Writes that arrive during a commit share the next one.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::{mpsc, oneshot};

use super::changes::Commits;
use super::connection::Connection;
use super::integrity::Damage;
use super::work::{Outcome, Work};
use super::{StoreError, Tx};

const QUEUE_LENGTH: usize = 1024;
const MAX_BATCH: usize = 256;

type Answer = Result<Outcome, StoreError>;
type Reply = oneshot::Sender<Answer>;

enum Job {
    Write(Work, Reply),
    Scrub(oneshot::Sender<Result<(), StoreError>>),
    Close(oneshot::Sender<()>),
}

pub struct Writer {
    queue: mpsc::Sender<Job>,
    flags: Arc<Flags>,
}

/// Only the writer's thread sets these.
struct Flags {
    last_commit_failed: AtomicBool,
    log_holds_erased: AtomicBool,
    commits: Commits,
    damage: Damage,
}

impl Writer {
    pub fn start(connection: Box<dyn Connection>, damage: Damage) -> Result<Self, StoreError> {
        let (queue, jobs) = mpsc::channel(QUEUE_LENGTH);
        // A crash may have come between an erasure and its scrub.
        let flags = Arc::new(Flags {
            last_commit_failed: false.into(),
            log_holds_erased: true.into(),
            commits: Commits::new(),
            damage,
        });
        let shared = flags.clone();
        let thread = std::thread::Builder::new().name("store-writer".into());
        thread.spawn(move || serve(connection, jobs, &shared)).map_err(StoreError::failed)?;
        Ok(Self { queue, flags })
    }

    pub async fn submit(&self, work: Work) -> Result<Outcome, StoreError> {
        let (reply, outcome) = oneshot::channel();
        self.enqueue(Job::Write(work, reply))?;
        outcome.await.map_err(|_| abandoned())?
    }

    pub async fn scrub(&self) -> Result<(), StoreError> {
        let (reply, outcome) = oneshot::channel();
        self.enqueue(Job::Scrub(reply))?;
        outcome.await.unwrap_or(Err(StoreError::Busy))
    }

    pub fn queued(&self) -> usize {
        QUEUE_LENGTH - self.queue.capacity()
    }

    pub fn commits(&self) -> &Commits {
        &self.flags.commits
    }

    pub fn last_commit_failed(&self) -> bool {
        self.flags.last_commit_failed.load(Ordering::Relaxed)
    }

    pub fn log_holds_erased(&self) -> bool {
        self.flags.log_holds_erased.load(Ordering::SeqCst)
    }

    pub async fn close(&self) {
        let (reply, closed) = oneshot::channel();
        if self.queue.send(Job::Close(reply)).await.is_ok() {
            let _ = closed.await;
        }
    }

    fn enqueue(&self, job: Job) -> Result<(), StoreError> {
        self.queue.try_send(job).map_err(|_| StoreError::Busy)
    }
}

fn abandoned() -> StoreError {
    StoreError::failed("the write was abandoned")
}

fn serve(connection: Box<dyn Connection>, mut queue: mpsc::Receiver<Job>, flags: &Flags) {
    let (mut jobs, mut closers) = (Vec::new(), Vec::new());
    while queue.blocking_recv_many(&mut jobs, MAX_BATCH) > 0 {
        let (mut writes, mut scrubs) = (Vec::new(), Vec::new());
        for job in jobs.drain(..) {
            match job {
                Job::Write(work, reply) => writes.push((work, reply)),
                Job::Scrub(reply) => scrubs.push(reply),
                Job::Close(reply) => {
                    queue.close();
                    closers.push(reply);
                }
            }
        }
        if !writes.is_empty() {
            let tx = Tx::new(&*connection).reporting_to(&flags.damage);
            let (outcome, answers) = commit(&*connection, &tx, writes, &flags.commits);
            flags.log_holds_erased.fetch_or(tx.has_erased.get(), Ordering::SeqCst);
            flags.last_commit_failed.store(outcome.is_err(), Ordering::Relaxed);
            // A refusal may rest on an earlier write in the batch, so it too has waited for the commit.
            for (reply, answer) in answers {
                drop(reply.send(outcome.clone().and(answer)));
            }
        }
        if !scrubs.is_empty() {
            let outcome = connection.scrub();
            flags.log_holds_erased.fetch_and(outcome.is_err(), Ordering::SeqCst);
            scrubs.into_iter().for_each(|reply| drop(reply.send(outcome.clone())));
        }
    }
    // The closers are woken by being dropped, which must come after this.
    drop(connection);
}

fn commit(
    connection: &dyn Connection,
    tx: &Tx<'_>,
    writes: Vec<(Work, Reply)>,
    commits: &Commits,
) -> (Result<(), StoreError>, Vec<(Reply, Answer)>) {
    let run = |sql| connection.control(sql);
    let (mut state, mut answers) = (connection.begin_writing(), Vec::new());
    for (work, reply) in writes {
        state = state.and_then(|()| run("SAVEPOINT one_write"));
        let answer = state
            .clone()
            .and_then(|()| catch_unwind(AssertUnwindSafe(|| work(tx))).map_err(|_| abandoned()));
        let keep = answer.as_ref().is_ok_and(|outcome| outcome.is_success);
        answers.push((reply, answer));
        // After a full disk SQLite has rolled back the whole batch; these then fail, and so does it.
        if !keep {
            state = state.and_then(|()| run("ROLLBACK TO one_write"));
        }
        state = state.and_then(|()| run("RELEASE one_write"));
    }
    state = state.and_then(|()| commits.make(tx.changed.get(), || connection.commit()));
    if state.is_err()
        && let Err(error) = connection.roll_back()
    {
        // Nothing says any more what is stored. A restart recovers from the disk.
        tracing::error!(%error, "cannot roll back a failed commit; stopping");
        std::process::abort();
    }
    (state, answers)
}
