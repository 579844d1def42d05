//! Rotation windows, in UTC.

use jiff::{SignedDuration, Timestamp};
use keyward_base::clock;
use serde::{Deserialize, Serialize};

use super::cron::Cron;

const HOUR: i64 = 3600;
const SHORTEST_INTERVAL_HOURS: i64 = 4;
const LONGEST_INTERVAL_DAYS: i64 = 1000;

// The names in quotes are the stored ones.
stored! { "PascalCase":
    /// A schedule as its owner gave it.
    pub struct ScheduleRules {
        #[serde(rename = "AutomaticallyAfterDays")]
        pub every_days: Option<i64>,
        /// Of each window, such as `3h`.
        pub duration: Option<String>,
        /// `rate(...)` or `cron(...)`.
        #[serde(rename = "ScheduleExpression")]
        pub expression: Option<String>,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Window {
    pub start: Timestamp,
    pub end: Timestamp,
}

pub struct Schedule {
    rhythm: Rhythm,
    hours_open: i64,
}

enum Rhythm {
    /// At midnight, this many days after the last rotation, and then daily until it succeeds.
    Days(i64),
    /// At each multiple of this many hours since the first midnight of 1970.
    Hours(i64),
    Cron(Cron),
}

impl Schedule {
    pub fn from_rules(rules: &ScheduleRules) -> Result<Self, String> {
        let rhythm = match (rules.every_days, rules.expression.as_deref()) {
            (Some(days), None) => Rhythm::Days(days),
            (None, Some(expression)) => Rhythm::parse(expression)?,
            _ => return Err("give either AutomaticallyAfterDays or ScheduleExpression".into()),
        };
        let (usual, longest) = rhythm.window_hours()?;
        let hours = |text: &str| {
            text.strip_suffix('h')
                .and_then(number)
                .filter(|hours| *hours > 0)
                .ok_or("Duration must be a number of hours, such as 3h")
        };
        let hours_open = rules.duration.as_deref().map_or(Ok(usual), hours)?;
        if hours_open > longest {
            return Err(format!(
                "a window must not reach into the next window or the next UTC day, so Duration \
                 can be at most {longest}h"
            ));
        }
        Ok(Self { rhythm, hours_open })
    }

    pub fn counts_days(&self) -> bool {
        matches!(self.rhythm, Rhythm::Days(_))
    }

    /// The window for the rotation after one at `time`.
    pub fn after_rotation(&self, time: Timestamp) -> Option<Window> {
        let skipped_days = if let Rhythm::Days(days) = self.rhythm { days - 1 } else { 0 };
        self.next_start(clock::add(time, clock::days(skipped_days))).map(|start| self.window(start))
    }

    /// The window that is open at `time`, or else the next.
    pub fn open_or_next(&self, time: Timestamp) -> Option<Window> {
        let first = self.window(
            self.next_start(clock::add(time, SignedDuration::from_hours(-self.hours_open)))?,
        );
        if first.end > time {
            Some(first)
        } else {
            self.next_start(time).map(|start| self.window(start))
        }
    }

    /// The first start of a window that is later than `time`.
    pub fn next_start(&self, time: Timestamp) -> Option<Timestamp> {
        let multiple_of = |hours: i64| {
            Timestamp::from_second((time.as_second().div_euclid(hours * HOUR) + 1) * hours * HOUR)
                .ok()
        };
        match &self.rhythm {
            Rhythm::Days(_) => multiple_of(24),
            Rhythm::Hours(hours) => multiple_of(*hours),
            Rhythm::Cron(cron) => cron.next_after(time),
        }
    }

    fn window(&self, start: Timestamp) -> Window {
        let midnight = clock::add(clock::start_of_day(start), clock::days(1));
        Window {
            start,
            end: clock::add(start, SignedDuration::from_hours(self.hours_open)).min(midnight),
        }
    }
}

impl Rhythm {
    fn parse(expression: &str) -> Result<Self, String> {
        let inside =
            |name: &str| expression.trim().strip_prefix(name)?.strip_prefix('(')?.strip_suffix(')');
        if let Some(fields) = inside("cron") {
            return Cron::parse(fields).map(Self::Cron);
        }
        let words: Vec<_> = inside("rate")
            .ok_or("ScheduleExpression must be rate(…) or cron(…)")?
            .split_whitespace()
            .collect();
        match (words.first().and_then(|count| number(count)), &words[..]) {
            (Some(days @ 1..=LONGEST_INTERVAL_DAYS), [_, "day" | "days"]) => Ok(Self::Days(days)),
            (Some(hours), [_, "hour" | "hours"])
                if (SHORTEST_INTERVAL_HOURS..=LONGEST_INTERVAL_DAYS * 24).contains(&hours) =>
            {
                Ok(Self::Hours(hours))
            }
            _ => Err(format!(
                "a rate must be from {SHORTEST_INTERVAL_HOURS} hours to {LONGEST_INTERVAL_DAYS} \
                 days, such as rate(10 days)"
            )),
        }
    }

    /// A window's length when none is given, and its greatest.
    fn window_hours(&self) -> Result<(i64, i64), String> {
        match self {
            Self::Days(_) => Ok((24, 24)),
            Self::Hours(hours) => Ok((1, 24.min(*hours))),
            Self::Cron(cron) => {
                let hours: Vec<_> = cron.hours().collect();
                let (first, last) =
                    hours.first().zip(hours.last()).ok_or("the schedule has no hour")?;
                let closest = hours
                    .windows(2)
                    .map(|pair| pair[1] - pair[0])
                    .fold(first + 24 - last, i64::min);
                if closest < SHORTEST_INTERVAL_HOURS {
                    return Err(format!(
                        "windows must be at least {SHORTEST_INTERVAL_HOURS} hours apart"
                    ));
                }
                let longest = closest.min(24 - last);
                Ok((if hours.len() == 1 { longest } else { 1 }, longest))
            }
        }
    }
}

pub(super) fn number(text: &str) -> Option<i64> {
    text.parse::<u32>().ok().filter(|_| !text.starts_with('+')).map(i64::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn schedule(expression: &str, duration: Option<&str>) -> Result<Schedule, String> {
        let (expression, duration) = (Some(expression.into()), duration.map(|text| text.into()));
        Schedule::from_rules(&ScheduleRules { every_days: None, duration, expression })
    }

    fn shown(window: Option<Window>) -> String {
        let Window { start, end } = window.unwrap();
        format!("{} +{}", start.strftime("%F %H"), end.duration_since(start).as_hours())
    }

    #[test]
    fn the_next_window_follows_the_expression() {
        // A Wednesday.
        let now = "2027-02-10T09:30:00Z".parse().unwrap();
        for (expression, duration, expected) in [
            ("rate(1 day)", None, "2027-02-11 00 +24"),
            ("rate(30 days)", Some("2h"), "2027-03-12 00 +2"),
            ("rate(4 hours)", None, "2027-02-10 12 +1"),
            ("cron(0 10 * * ? *)", None, "2027-02-10 10 +14"),
            ("cron(0 9 * * ? *)", Some("3h"), "2027-02-11 09 +3"),
            ("cron(0 /8 * * ? *)", None, "2027-02-10 16 +1"),
            ("cron(0 2/10 * * ? *)", None, "2027-02-10 12 +1"),
            ("cron(0 18 ? * sat *)", None, "2027-02-13 18 +6"),
            ("cron(0 8 ? * 2-3 *)", None, "2027-02-15 08 +16"),
            ("cron(0 8 ? * FRI-MON *)", None, "2027-02-12 08 +16"),
            ("cron(0 16 1,15 * ? *)", None, "2027-02-15 16 +8"),
            ("cron(0 17 L * ? *)", None, "2027-02-28 17 +7"),
            ("cron(0 0 ? 1/3 SUN#1 *)", None, "2027-04-04 00 +24"),
            ("cron(0 0 ? * THUL *)", None, "2027-02-25 00 +24"),
            ("cron(0 0 ? * L *)", None, "2027-02-13 00 +24"),
            ("cron(0 0 29 FEB ? *)", None, "2028-02-29 00 +24"),
        ] {
            assert_eq!(
                shown(schedule(expression, duration).unwrap().after_rotation(now)),
                expected,
                "{expression}"
            );
        }
    }

    #[test]
    fn a_missed_rotation_waits_for_an_open_window() {
        let nightly = schedule("rate(30 days)", Some("2h")).unwrap();
        assert_eq!(
            shown(nightly.open_or_next("2027-02-10T01:59:59Z".parse().unwrap())),
            "2027-02-10 00 +2"
        );
        assert_eq!(
            shown(nightly.open_or_next("2027-02-10T02:00:00Z".parse().unwrap())),
            "2027-02-11 00 +2"
        );
    }

    #[test]
    fn impossible_schedules_are_refused_by_cause() {
        for (expression, duration, cause) in [
            ("daily", None, "rate(…) or cron(…)"),
            ("rate(3 hours)", None, "from 4 hours"),
            ("rate(0 days)", None, "from 4 hours"),
            ("rate(4 hours)", Some("5h"), "at most 4h"),
            ("rate(1 day)", Some("0h"), "number of hours"),
            ("cron(0 22 * * ? *)", Some("3h"), "at most 2h"),
            ("cron(0 * * * ? *)", None, "4 hours apart"),
            ("cron(5 1 * * ? *)", None, "minutes must be 0"),
            ("cron(0 1 * * ? 2030)", None, "year must be *"),
            ("cron(0 1 1 * MON *)", None, "must be ?"),
            ("cron(0 1 * * *)", None, "six fields"),
            ("cron(0 24 * * ? *)", None, "\"24\""),
            ("cron(0 1/0 * * ? *)", None, "\"1/0\""),
            ("cron(0 1 30 FEB ? *)", None, "never comes"),
        ] {
            let message = schedule(expression, duration).err().unwrap();
            assert!(message.contains(cause), "{expression}: {message}");
        }
    }
}
