//! Durations as Vault reads and writes them, in whole seconds.

const NANOS: i128 = 1_000_000_000;
const UNITS: [(&str, i128); 8] = [
    ("ns", 1),
    ("us", 1000),
    ("µs", 1000),
    ("μs", 1000),
    ("ms", 1_000_000),
    ("s", NANOS),
    ("m", 60 * NANOS),
    ("h", 3600 * NANOS),
];

/// Takes a number of seconds, a number of days such as `2d`, or Go's form, such as `1h30m`.
pub fn parse(text: &str) -> Result<i64, String> {
    let nanos = match (text.parse::<i64>(), text.strip_suffix('d')) {
        _ if text.is_empty() => Some(0),
        (Ok(seconds), _) => Some(i128::from(seconds) * NANOS),
        (_, Some(days)) => Some(
            i128::from(
                days.parse::<i64>()
                    .map_err(|_| format!("strconv.ParseInt: parsing {days:?}: invalid syntax"))?,
            ) * 86_400
                * NANOS,
        ),
        _ => go_duration(text)?,
    };
    nanos
        .and_then(|nanos| i64::try_from(nanos).ok())
        .map(|nanos| nanos / NANOS as i64)
        .ok_or_else(|| format!("time: invalid duration {text:?}"))
}

pub fn format(seconds: i64) -> String {
    let (sign, total) = (if seconds < 0 { "-" } else { "" }, seconds.unsigned_abs());
    match (total / 3600, total / 60 % 60, total % 60) {
        (0, 0, seconds) => format!("{sign}{seconds}s"),
        (0, minutes, seconds) => format!("{sign}{minutes}m{seconds}s"),
        (hours, minutes, seconds) => format!("{sign}{hours}h{minutes}m{seconds}s"),
    }
}

/// Nanoseconds, or `None` for a text that is no duration at all.
fn go_duration(text: &str) -> Result<Option<i128>, String> {
    let is_numeric = |character: char| character.is_ascii_digit() || character == '.';
    let (mut rest, mut total) = (text.strip_prefix(['-', '+']).unwrap_or(text), 0_i128);
    loop {
        let (number, after) =
            rest.split_at(rest.find(|character| !is_numeric(character)).unwrap_or(rest.len()));
        let (unit, after) = after.split_at(after.find(is_numeric).unwrap_or(after.len()));
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let fraction = &fraction[..fraction.len().min(9)];
        let Ok(digits) = [whole, fraction].concat().parse::<u64>() else { return Ok(None) };
        let size = match UNITS.iter().find(|(name, _)| *name == unit) {
            Some((_, size)) => size,
            None if unit.is_empty() => {
                return Err(format!("time: missing unit in duration {text:?}"));
            }
            None => return Err(format!("time: unknown unit {unit:?} in duration {text:?}")),
        };
        total =
            total.saturating_add(i128::from(digits) * size / 10_i128.pow(fraction.len() as u32));
        rest = after;
        if rest.is_empty() {
            return Ok(Some(if text.starts_with('-') { -total } else { total }));
        }
    }
}
