//! Staging labels, and the rules for moving them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Error, ErrorKind};

pub const CURRENT: &str = "AWSCURRENT";
pub const PREVIOUS: &str = "AWSPREVIOUS";
pub const PENDING: &str = "AWSPENDING";
/// The three above do not count, so that a rotation never fails for the lack of a label.
const MAX_OWN_LABELS: usize = 20;

/// Each label's version, so no label can be on two. During a rotation, `AWSPENDING` may name a
/// version that has no value yet.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stages(BTreeMap<String, String>);

impl Stages {
    pub fn version(&self, label: &str) -> Option<&str> {
        self.0.get(label).map(String::as_str)
    }

    /// `None` for a deprecated version, which has no label.
    pub fn labels_of(&self, version: &str) -> Option<Vec<String>> {
        let labels: Vec<_> = self
            .0
            .iter()
            .filter(|(_, labelled)| *labelled == version)
            .map(|(label, _)| label.clone())
            .collect();
        (!labels.is_empty()).then_some(labels)
    }

    pub fn by_version(&self) -> BTreeMap<String, Vec<String>> {
        self.0
            .values()
            .filter_map(|version| Some((version.clone(), self.labels_of(version)?)))
            .collect()
    }

    /// Labels a new version. A secret's first always becomes current.
    pub fn add_version(&mut self, version: &str, labels: &[String]) -> Result<(), Error> {
        if labels.iter().any(|label| label == CURRENT) || self.version(CURRENT).is_none() {
            self.attach(CURRENT, version)?;
        }
        labels.iter().try_for_each(|label| self.attach(label, version))
    }

    /// The caller must say where an attached label is now.
    pub fn relabel(
        &mut self,
        label: &str,
        from: Option<&str>,
        to: Option<&str>,
    ) -> Result<(), Error> {
        let problem = match (self.version(label), from, to) {
            (_, None, None) => "give MoveToVersionId, RemoveFromVersionId or both".to_owned(),
            (Some(holder), _, Some(to)) if holder == to && from.is_none_or(|from| from == to) => {
                return Ok(());
            }
            (Some(holder), None, _) => format!(
                "the label {label} is attached to version {holder}, which RemoveFromVersionId \
                 must name"
            ),
            (holder, Some(from), _) if holder != Some(from) => {
                format!("the label {label} is not attached to version {from}")
            }
            (_, _, Some(to)) => return self.attach(label, to),
            (_, _, None) if label == CURRENT => format!(
                "You can only move staging label {CURRENT} to a different secret version. It \
                 can't be completely removed."
            ),
            (_, _, None) => {
                self.0.remove(label);
                return Ok(());
            }
        };
        Err(Error::invalid(problem))
    }

    /// Takes the label from wherever it is. `AWSPREVIOUS` follows `AWSCURRENT`.
    pub fn attach(&mut self, label: &str, version: &str) -> Result<(), Error> {
        let former = self.0.insert(label.to_owned(), version.to_owned());
        if let Some(former) = former.filter(|former| label == CURRENT && former != version) {
            self.0.insert(PREVIOUS.into(), former);
        }
        if self
            .0
            .keys()
            .filter(|label| ![CURRENT, PREVIOUS, PENDING].contains(&label.as_str()))
            .count()
            > MAX_OWN_LABELS
        {
            return Err(Error::new(
                ErrorKind::LimitExceeded,
                format!(
                    "a secret can have at most {MAX_OWN_LABELS} staging labels besides {CURRENT}, \
                     {PREVIOUS} and {PENDING}"
                ),
            ));
        }
        Ok(())
    }

    /// The version of a rotation that has begun and not finished.
    pub fn unfinished(&self) -> Option<&str> {
        self.version(PENDING).filter(|pending| Some(*pending) != self.version(CURRENT))
    }

    pub fn detach(&mut self, label: &str, version: &str) {
        self.0.retain(|other, labelled| other != label || labelled != version);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const LABELS: [&str; 4] = [CURRENT, PREVIOUS, PENDING, "blue"];

    /// The other way round from the real thing: each version has a set of labels.
    #[derive(Clone, Default)]
    struct Model(Vec<BTreeSet<&'static str>>);

    impl Model {
        fn holder(&self, label: &str) -> Option<usize> {
            self.0.iter().position(|labels| labels.contains(label))
        }

        fn give(&mut self, label: &'static str, to: usize) {
            let former = self.holder(label).filter(|former| *former != to);
            former.map(|former| self.0[former].remove(label));
            self.0[to].insert(label);
            if let (CURRENT, Some(former)) = (label, former) {
                self.give(PREVIOUS, former);
            }
        }

        fn put(&mut self, labels: &[&'static str]) {
            self.0.push(BTreeSet::new());
            let new = self.0.len() - 1;
            for label in LABELS
                .into_iter()
                .filter(|label| labels.contains(label) || (*label == CURRENT && new == 0))
            {
                self.give(label, new);
            }
        }

        fn relabel(&mut self, label: &'static str, from: Option<usize>, to: Option<usize>) -> bool {
            let holder = self.holder(label);
            let says_where_it_is = from == holder || (from.is_none() && to == holder);
            match to {
                Some(to) if says_where_it_is => self.give(label, to),
                None if says_where_it_is && label != CURRENT => {
                    return from.is_some_and(|from| self.0[from].remove(label));
                }
                _ => return false,
            }
            true
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::with_cases(500)
        })]

        #[test]
        fn labels_move_as_in_the_model(steps in prop::collection::vec(step(), 1..30)) {
            follow_model(steps);
        }
    }

    /// Whether it adds a version, its labels, and the versions to move the first from and to.
    type Step = (bool, Vec<&'static str>, Option<u8>, Option<u8>);

    fn step() -> impl Strategy<Value = Step> {
        let labels = prop::sample::subsequence(LABELS.to_vec(), 1..=3).prop_shuffle();
        (any::<bool>(), labels, any::<Option<u8>>(), any::<Option<u8>>())
    }

    fn follow_model(steps: Vec<Step>) {
        let (mut stages, mut model) = (Stages::default(), Model::default());
        for (is_put, labels, from, to) in steps {
            let count = model.0.len();
            if count == 0 || (is_put && count < 5) {
                stages
                    .add_version(
                        &count.to_string(),
                        &labels.iter().map(ToString::to_string).collect::<Vec<_>>(),
                    )
                    .unwrap();
                model.put(&labels);
            } else {
                let [from, to] =
                    [from, to].map(|version| version.map(|version| usize::from(version) % count));
                let [from_id, to_id] =
                    [from, to].map(|version| version.map(|version| version.to_string()));
                assert_eq!(
                    stages.relabel(labels[0], from_id.as_deref(), to_id.as_deref()).is_ok(),
                    model.relabel(labels[0], from, to)
                );
            }
            assert!(stages.version(CURRENT).is_some());
            for (version, labels) in model.0.iter().enumerate() {
                assert_eq!(
                    stages.labels_of(&version.to_string()).unwrap_or_default(),
                    labels.iter().copied().collect::<Vec<_>>()
                );
            }
        }
    }
}
