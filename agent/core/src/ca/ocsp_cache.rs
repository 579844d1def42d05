//! Signed OCSP answers that can be given again.

use std::collections::HashMap;

use bytes::Bytes;
use jiff::{SignedDuration, Timestamp};
use keyward_base::clock;

pub const REUSE: SignedDuration = SignedDuration::from_mins(30);
pub const BACKDATING: SignedDuration = SignedDuration::from_mins(5);
const CAPACITY: usize = 10_000;

/// By the bytes of the question.
#[derive(Default)]
pub struct Answers(HashMap<Vec<u8>, Answer>);

pub struct Answer {
    pub is_revoked: bool,
    pub produced_at: Timestamp,
    pub der: Bytes,
}

impl Answers {
    pub fn get(
        &self,
        question: &[u8],
        is_revoked: bool,
        max_age: SignedDuration,
        now: Timestamp,
    ) -> Option<Bytes> {
        let fits =
            |answer: &&Answer| answer.is_revoked == is_revoked && answer.is_within(max_age, now);
        self.0.get(question).filter(fits).map(|answer| answer.der.clone())
    }

    /// False if an answer to `question` would push out one that is still being reused.
    pub fn make_room(&mut self, question: &[u8], now: Timestamp) -> bool {
        if self.is_full_for(question) {
            self.0.retain(|_, answer| answer.is_within(REUSE, now));
        }
        !self.is_full_for(question)
    }

    /// Once it is full it keeps what it has, so that a stream of new questions cannot empty it.
    pub fn offer(&mut self, question: &[u8], answer: Answer) {
        if !self.is_full_for(question) {
            self.0.insert(question.to_vec(), answer);
        }
    }

    fn is_full_for(&self, question: &[u8]) -> bool {
        self.0.len() >= CAPACITY && !self.0.contains_key(question)
    }
}

impl Answer {
    fn is_within(&self, max_age: SignedDuration, now: Timestamp) -> bool {
        (clock::add(self.produced_at, -BACKDATING)..clock::add(self.produced_at, max_age))
            .contains(&now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_cache_keeps_its_answers_until_they_are_old() {
        let (mut answers, now) = (Answers::default(), Timestamp::UNIX_EPOCH);
        let answer = |is_revoked| Answer { is_revoked, produced_at: now, der: "der".into() };
        (0..=CAPACITY).for_each(|number| answers.offer(&number.to_be_bytes(), answer(false)));
        let (first, last) = (0_usize.to_be_bytes(), CAPACITY.to_be_bytes());
        assert!(answers.get(&first, false, REUSE, now).is_some());
        assert!(answers.get(&last, false, REUSE, now).is_none() && !answers.make_room(&last, now));

        assert!(answers.make_room(&first, now));
        answers.offer(&first, answer(true));
        assert!(answers.get(&first, false, REUSE, now).is_none());
        assert!(answers.make_room(&last, now + REUSE));
    }
}
