//! A rotation schedule, a window length and a time, each on its line.
#![no_main]

use keyward_core::secrets::ScheduleRules;
use keyward_core::secrets::rotation::Schedule;

libfuzzer_sys::fuzz_target!(|input: &[u8]| check(input));

fn check(input: &[u8]) {
    let Ok(mut lines) = str::from_utf8(input).map(str::lines) else { return };
    let rules = ScheduleRules {
        every_days: None,
        expression: lines.next().map(String::from),
        duration: lines.next().filter(|line| !line.is_empty()).map(String::from),
    };
    let seconds = lines.next().and_then(|line| line.parse::<u32>().ok()).unwrap_or(1_800_000_000);
    let now = jiff::Timestamp::from_second(seconds.into()).expect("it is in range");
    let Ok(schedule) = Schedule::from_rules(&rules) else { return };
    assert!(
        schedule
            .after_rotation(now)
            .is_none_or(|window| now < window.start && window.start < window.end)
    );
    assert!(schedule.open_or_next(now).is_none_or(|window| now < window.end));
}
