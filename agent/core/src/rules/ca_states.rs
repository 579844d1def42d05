//! What each state of a CA allows, and how a CA moves between them.

use keyward_base::clock;
use keyward_pki::crl::RevocationReason;

use super::harness::Agent;
use super::things::Ca;
use crate::ca::Status::{self, Active, Deleted, Disabled, Expired, PendingCertificate as Pending};
use crate::ca::{Issued, ReportFormat};
use crate::tags::{self, Tags};
use crate::{Error, ErrorKind};

const STATES: [Status; 5] = [Pending, Active, Disabled, Expired, Deleted];
const LIVING: &[Status] = &[Pending, Active, Disabled, Expired];
const SERVING: &[Status] = &[Active, Disabled];

struct Case<'a> {
    ca: Ca<'a>,
    /// Its own certificate, for 100 days.
    renewal: Issued,
    /// A leaf, unless it has never been active.
    leaf: Option<Issued>,
}

async fn ca_in(agent: &Agent, state: Status) -> Case<'_> {
    let ca = Ca::pending(agent).await;
    let (renewal, mut leaf) = (ca.sign_own_root(100).await.unwrap(), None);
    if state != Pending {
        ca.import(&ca.sign_own_root(2).await.unwrap()).await.unwrap();
        leaf = Some(ca.issue(1).await.unwrap());
    }
    if matches!(state, Disabled | Deleted) {
        ca.set_disabled(true).await.unwrap();
    }
    match state {
        Deleted => ca.delete(None).await.unwrap(),
        Expired => agent.advance(clock::days(3)).await,
        _ => {}
    }
    assert_eq!(ca.status().await, state);
    Case { ca, renewal, leaf }
}

/// Tries `act` in every state. `after` gives the state that a success leads to.
async fn assert_works_only_in(
    allowed: &[Status],
    after: fn(Status) -> Status,
    act: impl AsyncFn(&Agent, &Case<'_>) -> Result<(), Error>,
) {
    let agent = Agent::start().await;
    for state in STATES {
        let case = ca_in(&agent, state).await;
        let refusal = act(&agent, &case).await.err().map(|error| error.kind);
        let expected = match allowed.contains(&state) {
            true => (None, after(state)),
            false => (Some(ErrorKind::WrongCaState), state),
        };
        assert_eq!((refusal, case.ca.status().await), expected, "from {state}");
    }
}

fn unchanged(state: Status) -> Status {
    state
}

fn team() -> Tags {
    [("team".into(), "a".into())].into()
}

impl Case<'_> {
    fn issued(&self) -> &Issued {
        self.leaf.as_ref().unwrap_or(&self.renewal)
    }
}

#[tokio::test]
async fn reading_its_csr() {
    assert_works_only_in(LIVING, unchanged, async |_, case| {
        case.ca.stored().await.own_csr().map(drop)
    })
    .await;
}

#[tokio::test]
async fn reading_its_certificate() {
    assert_works_only_in(&[Active, Disabled, Expired], unchanged, async |agent, case| {
        case.ca.stored().await.own_chain(agent.now()).map(drop)
    })
    .await;
}

#[tokio::test]
async fn reading_what_it_has_issued() {
    assert_works_only_in(LIVING, unchanged, async |agent, case| {
        let serial = Some(case.issued().record.serial);
        agent.cas.certificate(case.ca.on(&agent.call()).await, serial).await.map(drop)
    })
    .await;
}

#[tokio::test]
async fn issuing() {
    assert_works_only_in(&[Active], unchanged, async |_, case| case.ca.issue(1).await.map(drop))
        .await;
}

#[tokio::test]
async fn signing_its_own_root() {
    assert_works_only_in(&[Pending, Active, Expired], unchanged, async |_, case| {
        case.ca.sign_own_root(1).await.map(drop)
    })
    .await;
}

#[tokio::test]
async fn importing() {
    let after = |state| if state == Disabled { Disabled } else { Active };
    assert_works_only_in(LIVING, after, async |_, case| case.ca.import(&case.renewal).await).await;
}

#[tokio::test]
async fn revoking() {
    assert_works_only_in(SERVING, unchanged, async |agent, case| {
        let (serial, reason) = (case.issued().record.serial.to_string(), RevocationReason::ALL[0]);
        agent.cas.revoke(case.ca.on(&agent.call()).await, &serial, reason).await
    })
    .await;
}

#[tokio::test]
async fn reporting() {
    assert_works_only_in(SERVING, unchanged, async |agent, case| {
        let call = agent.call();
        let request =
            agent.cas.create_report(case.ca.on(&call).await, "reports".into(), ReportFormat::Json);
        let job = async {
            loop {
                agent.cas.reports.requested.notified().await;
                agent.cas.write_reports().await.unwrap();
            }
        };
        tokio::select! {
            created = request => created.map(drop),
            never = job => never,
        }
    })
    .await;
}

#[tokio::test]
async fn updating() {
    assert_works_only_in(SERVING, |_| Active, async |_, case| case.ca.set_disabled(false).await)
        .await;
}

#[tokio::test]
async fn deleting() {
    let allowed = [Pending, Disabled, Expired, Deleted];
    assert_works_only_in(&allowed, |_| Deleted, async |_, case| case.ca.delete(None).await).await;
}

#[tokio::test]
async fn restoring() {
    assert_works_only_in(&[Deleted], |_| Disabled, async |_, case| case.ca.restore().await).await;
}

#[tokio::test]
async fn tagging() {
    assert_works_only_in(LIVING, unchanged, async |agent, case| {
        agent.cas.tag(case.ca.on(&agent.call()).await, team()).await
    })
    .await;
}

#[tokio::test]
async fn untagging() {
    assert_works_only_in(LIVING, unchanged, async |agent, case| {
        agent.cas.untag(case.ca.on(&agent.call()).await, tags::to_list(team())).await
    })
    .await;
}

#[tokio::test]
async fn only_an_active_or_disabled_ca_has_a_crl() {
    let agent = Agent::start().await;
    for state in STATES {
        let id = ca_in(&agent, state).await.ca.stored().await.id.clone();
        let crl = agent.cas.public_crl(&id).await.unwrap();
        assert_eq!(crl.is_some(), SERVING.contains(&state), "{state}");
    }
}

#[tokio::test]
async fn a_restore_returns_to_the_state_before_deletion() {
    let agent = Agent::start().await;
    for state in [Pending, Disabled, Expired] {
        let ca = ca_in(&agent, state).await.ca;
        ca.delete(None).await.unwrap();
        let deleted = ca.stored().await;
        let window =
            deleted.restorable_until.unwrap().duration_since(deleted.status_since(agent.now()));
        assert_eq!(window, clock::days(30));
        ca.restore().await.unwrap();
        assert_eq!((ca.status().await, ca.stored().await.restorable_until), (state, None));
    }
}

#[tokio::test]
async fn being_disabled_is_remembered_through_expiry_and_deletion() {
    let agent = Agent::start().await;
    let ca = ca_in(&agent, Deleted).await.ca;
    agent.advance(clock::days(3)).await;
    assert_eq!(ca.status().await, Deleted);
    ca.restore().await.unwrap();
    assert_eq!(ca.status().await, Expired);
    ca.import(&ca.sign_own_root(10).await.unwrap()).await.unwrap();
    assert_eq!(ca.status().await, Disabled);
}
