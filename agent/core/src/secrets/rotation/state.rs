//! A secret's rotation as it is stored: its configuration, its next window and the run under way.

use jiff::{SignedDuration, Timestamp};
use keyward_base::{clock, named_enum};
use serde::{Deserialize, Serialize};

use super::schedule::{Schedule, Window};
use crate::secrets::ScheduleRules;

/// The waits between the attempts of one run. The last one repeats.
const RETRY_SECONDS: [i64; 4] = [5, 30, 120, 600];

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Rotation {
    pub enabled: bool,
    /// As the caller spelled it.
    pub function: String,
    pub rules: Option<ScheduleRules>,
    pub last_rotated_at: Option<Timestamp>,
    window: Option<Window>,
    pub(super) run: Option<Run>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Run {
    pub kind: RunKind,
    pub version: String,
    /// The first step that has not succeeded in this attempt.
    pub step: Step,
    failures: usize,
    /// The new value is in use but not current, so the run must finish whatever the time.
    is_halfway: bool,
    /// `None` once a run without a schedule has used up its attempts.
    due_at: Option<Timestamp>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RunKind {
    Requested,
    /// Each attempt starts inside a window.
    Scheduled,
    /// Only the test step, once.
    Test,
}

named_enum! {
    pub enum Step {
        Create = "createSecret",
        Set = "setSecret",
        Test = "testSecret",
        Finish = "finishSecret",
    }
}

impl Step {
    pub fn next(self) -> Option<Self> {
        Self::ALL.iter().skip_while(|step| **step != self).nth(1).copied()
    }
}

impl Run {
    pub fn new(kind: RunKind, version: &str) -> Self {
        let step = if kind == RunKind::Test { Step::Test } else { Step::Create };
        Self {
            kind,
            version: version.to_owned(),
            step,
            failures: 0,
            is_halfway: false,
            due_at: Some(Timestamp::UNIX_EPOCH),
        }
    }

    pub fn advance(&mut self, step: Step) {
        (self.step, self.is_halfway) = (step, self.is_halfway || step == Step::Test);
    }

    pub fn retry_now(&mut self) {
        *self = Self {
            step: self.step,
            is_halfway: self.is_halfway,
            ..Self::new(RunKind::Requested, &self.version)
        };
    }
}

impl Rotation {
    /// When the agent next has something to do.
    pub fn due_at(&self) -> Option<Timestamp> {
        self.run.as_ref().map_or(self.window.map(|window| window.start), |run| run.due_at)
    }

    /// The latest time for the next rotation. It is in the past while rotation keeps failing.
    pub fn deadline(&self) -> Option<Timestamp> {
        self.window.map(|window| clock::add(window.end, SignedDuration::from_secs(-1)))
    }

    /// What a replica keeps: the settings, but none of the work.
    pub fn without_run(&self) -> Self {
        Self { run: None, ..self.clone() }
    }

    /// For a schedule in days, a value that was set by hand counts as a rotation.
    pub fn note_new_value(&mut self, now: Timestamp) {
        if self.run.is_none() && self.schedule().is_some_and(|schedule| schedule.counts_days()) {
            self.plan_next(now);
        }
    }

    pub(super) fn configure(
        &mut self,
        function: String,
        rules: Option<ScheduleRules>,
        run: Option<Run>,
        now: Timestamp,
    ) {
        // Asking again for the same schedule must not put the next rotation off.
        let keeps_window =
            self.enabled && rules.as_ref().is_none_or(|rules| Some(rules) == self.rules.as_ref());
        *self = Self { enabled: true, function, rules: rules.or(self.rules.take()), run, ..*self };
        if !keeps_window {
            self.plan_next(now);
        }
        if let Some(run) = self.run.as_mut().filter(|run| run.due_at.is_none()) {
            run.retry_now();
        }
    }

    /// Returns the version of the run that was under way.
    pub fn cancel(&mut self) -> Option<String> {
        (self.enabled, self.window) = (false, None);
        self.run.take().map(|run| run.version)
    }

    /// If a scheduled attempt is due but no window is open, puts it off and returns true.
    ///
    /// An attempt that a restart interrupted goes on regardless: half a rotation is worse.
    pub(super) fn wait_for_window(&mut self, now: Timestamp) -> bool {
        let Some(window) = self
            .schedule()
            .and_then(|schedule| schedule.open_or_next(now))
            .filter(|window| window.start > now)
        else {
            return false;
        };
        match &mut self.run {
            None => self.window = Some(window),
            Some(run)
                if run.kind == RunKind::Scheduled
                    && run.step == Step::Create
                    && !run.is_halfway =>
            {
                run.due_at = Some(window.start)
            }
            Some(_) => return false,
        }
        true
    }

    pub(super) fn succeed(&mut self, now: Timestamp) {
        self.last_rotated_at = Some(now);
        self.abandon(now);
    }

    pub(super) fn abandon(&mut self, now: Timestamp) {
        self.run = None;
        self.plan_next(now);
    }

    /// The next attempt starts from the first step, with the same version.
    pub(super) fn fail(&mut self, now: Timestamp) {
        let has_schedule = self.schedule().is_some();
        let Some(run) = &mut self.run else { return };
        let is_early = run.failures < RETRY_SECONDS.len();
        let wait =
            SignedDuration::from_secs(RETRY_SECONDS[run.failures.min(RETRY_SECONDS.len() - 1)]);
        run.due_at = (is_early || has_schedule || run.is_halfway).then(|| clock::add(now, wait));
        run.kind = if is_early { run.kind } else { RunKind::Scheduled };
        (run.step, run.failures) = (Step::Create, run.failures + 1);
    }

    fn plan_next(&mut self, now: Timestamp) {
        self.window = self.schedule().and_then(|schedule| schedule.after_rotation(now));
    }

    fn schedule(&self) -> Option<Schedule> {
        Schedule::from_rules(self.rules.as_ref().filter(|_| self.enabled)?).ok()
    }
}
