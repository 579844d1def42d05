//! AWS's six-field cron expressions, in which Sunday is 1.

use std::ops::RangeInclusive;

use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::TimeZone;

use super::schedule::number;

const MONTHS: [&str; 12] =
    ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"];
const WEEKDAYS: [&str; 7] = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"];
/// The rarest day, a fifth weekday of February, comes within forty years.
const SEARCH_DAYS: usize = 41 * 366;

pub struct Cron {
    hours: Set,
    months: Set,
    days: Days,
}

enum Days {
    OfMonth(Set),
    LastOfMonth,
    OfWeek(Set),
    NthWeekday { weekday: i64, nth: i64 },
    LastWeekday(i64),
}

/// Small numbers, one bit each.
#[derive(Clone, Copy)]
struct Set(u32);

struct Field {
    range: RangeInclusive<i64>,
    names: &'static [&'static str],
}

const HOUR: Field = Field { range: 0..=23, names: &[] };
const DAY: Field = Field { range: 1..=31, names: &[] };
const MONTH: Field = Field { range: 1..=12, names: &MONTHS };
const WEEKDAY: Field = Field { range: 1..=7, names: &WEEKDAYS };

impl Cron {
    pub fn parse(fields: &str) -> Result<Self, String> {
        let fields = fields.to_ascii_uppercase();
        let [minutes, hours, day, month, weekday, year] =
            fields.split_whitespace().collect::<Vec<_>>()[..]
        else {
            return Err(
                "cron() takes six fields: minutes, hours, day of month, month, day of week, year"
                    .into(),
            );
        };
        if number(minutes) != Some(0) || year != "*" {
            return Err("in cron(), the minutes must be 0 and the year must be *".into());
        }
        let cron = Self {
            hours: HOUR.set(hours)?,
            months: MONTH.set(month)?,
            days: Days::parse(day, weekday)?,
        };
        cron.next_after(Timestamp::UNIX_EPOCH).ok_or("the day in cron() never comes")?;
        Ok(cron)
    }

    pub fn hours(&self) -> impl Iterator<Item = i64> {
        HOUR.range.filter(|hour| self.hours.has(*hour))
    }

    pub fn next_after(&self, time: Timestamp) -> Option<Timestamp> {
        let dates = std::iter::successors(Some(TimeZone::UTC.to_datetime(time).date()), |date| {
            date.tomorrow().ok()
        });
        let mut dates = dates
            .take(SEARCH_DAYS)
            .filter(|date| self.months.has(date.month().into()) && self.days.include(*date));
        dates.find_map(|date| {
            self.hours()
                .filter_map(|hour| TimeZone::UTC.to_timestamp(date.at(hour as i8, 0, 0, 0)).ok())
                .find(|start| *start > time)
        })
    }
}

impl Days {
    fn parse(day: &str, weekday: &str) -> Result<Self, String> {
        let invalid = || format!("{weekday:?} is not a valid day of the week in cron()");
        Ok(match (day, weekday) {
            ("?", "?") => return Err("in cron(), only one of the two day fields can be ?".into()),
            ("L", "?") => Self::LastOfMonth,
            (_, "?") => Self::OfMonth(DAY.set(day)?),
            ("?" | "*", "L") => Self::OfWeek(WEEKDAY.set("SAT")?),
            ("?" | "*", _) => match (weekday.split_once('#'), weekday.strip_suffix('L')) {
                (Some((name, nth)), _) => Self::NthWeekday {
                    weekday: WEEKDAY.value(name).ok_or_else(invalid)?,
                    nth: number(nth).filter(|nth| (1..=5).contains(nth)).ok_or_else(invalid)?,
                },
                (_, Some(name)) => Self::LastWeekday(WEEKDAY.value(name).ok_or_else(invalid)?),
                _ => Self::OfWeek(WEEKDAY.set(weekday)?),
            },
            _ => return Err("in cron(), the day of the month or of the week must be ?".into()),
        })
    }

    fn include(&self, date: Date) -> bool {
        let (day, last, today) = (
            i64::from(date.day()),
            i64::from(date.days_in_month()),
            i64::from(date.weekday().to_sunday_one_offset()),
        );
        match *self {
            Self::OfMonth(days) => days.has(day),
            Self::LastOfMonth => day == last,
            Self::OfWeek(weekdays) => weekdays.has(today),
            Self::NthWeekday { weekday, nth } => today == weekday && (day - 1) / 7 + 1 == nth,
            Self::LastWeekday(weekday) => today == weekday && day + 7 > last,
        }
    }
}

impl Set {
    fn has(self, value: i64) -> bool {
        self.0 >> value & 1 == 1
    }
}

impl Field {
    fn set(&self, list: &str) -> Result<Set, String> {
        let invalid = |item| {
            format!(
                "{item:?} is not valid in cron(), where the values are {} to {}",
                self.range.start(),
                self.range.end()
            )
        };
        list.split(',').try_fold(Set(0), |all, item| {
            Ok(Set(all.0 | self.item(item).ok_or_else(|| invalid(item))?.0))
        })
    }

    /// `*`, `A`, `A-B`, each with an optional `/STEP`. A range may wrap round, as `FRI-MON` does.
    fn item(&self, item: &str) -> Option<Set> {
        let (span, step) =
            item.split_once('/').map_or((item, None), |(span, step)| (span, Some(step)));
        let (lowest, highest) = (*self.range.start(), *self.range.end());
        let (first, last) = match (span, span.split_once('-'), step) {
            ("*", ..) | ("", _, Some(_)) => (lowest, highest),
            (_, Some((first, last)), _) => (self.value(first)?, self.value(last)?),
            (_, None, Some(_)) => (self.value(span)?, highest),
            (_, None, None) => (self.value(span)?, self.value(span)?),
        };
        let step = step.map_or(Some(1), number).filter(|step| *step > 0)?;
        let count = highest - lowest + 1;
        let values = (0..=(last - first).rem_euclid(count))
            .step_by(step as usize)
            .map(|offset| lowest + (first - lowest + offset) % count);
        Some(Set(values.fold(0, |bits, value| bits | 1 << value)))
    }

    fn value(&self, text: &str) -> Option<i64> {
        let named = (1..).zip(self.names).find(|(_, name)| **name == text).map(|(value, _)| value);
        named.or_else(|| number(text)).filter(|value| self.range.contains(value))
    }
}
