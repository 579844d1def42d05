//! Imported CRLs.

use keyward_pki::received_crl::ReceivedCrl;
use keyward_store::Tx;
use serde_json::Value;

use super::records::{Common, Content, Record};
use super::wire::{self, camel_case};
use super::{Anchor, RolesAnywhere};
use crate::aws::ApiError;
use crate::aws::constraints::Blob;
use crate::services::{Call, Resource};

const MAX_PER_ANCHOR: usize = 2;

camel_case! {
    pub struct Crl {
        pub crl_data: Blob<1, 300_000>,
        pub trust_anchor_arn: String,
    }
}

impl Content for Crl {
    const KIND: &str = "crl";
    const MEMBER: &str = "crl";
}

impl RolesAnywhere {
    pub(super) async fn import_crl(
        &self,
        call: &Call,
        request: wire::ImportCrl,
    ) -> Result<Value, ApiError> {
        let common = Common {
            name: request.name,
            alias: request.alias_name,
            enabled: request.enabled.unwrap_or(true),
            tags: request.tags,
        };
        let record = self
            .draft(
                call,
                common,
                Crl { crl_data: request.crl_data, trust_anchor_arn: request.trust_anchor_arn.0 },
            )
            .await?;
        let (account, arn_prefix) =
            (self.core.account.clone(), self.arn(&call.region, Anchor::KIND, ""));
        self.insert(record, move |tx, record| {
            let anchor = checked_anchor(tx, &account, record)?;
            if Record::<Crl>::with_parent(tx, &anchor.id)?.len() >= MAX_PER_ANCHOR {
                return Err(ApiError::constraint(format!(
                    "a trust anchor has at most {MAX_PER_ANCHOR} CRLs; update or delete one"
                )));
            }
            record.content.trust_anchor_arn = arn_prefix + &anchor.id;
            record.parent_id = Some(anchor.id);
            Ok(())
        })
        .await
    }

    pub(super) async fn update_crl(
        &self,
        call: &Call,
        request: wire::UpdateCrl,
    ) -> Result<Value, ApiError> {
        let (record, account) = (
            self.authorized::<Crl>(call, &request.id, Resource::default()).await?,
            self.core.account.clone(),
        );
        self.change(call, record, move |tx, record| {
            if let Some(data) = request.crl_data {
                record.content.crl_data = data;
                checked_anchor(tx, &account, record)?;
            }
            record.rename(request.name, request.alias_name)
        })
        .await
    }
}

/// A CRL in the anchor's name is verified now. An intermediate's can be only when a client brings that CA.
fn checked_anchor(
    tx: &Tx<'_>,
    account: &str,
    record: &Record<Crl>,
) -> Result<Record<Anchor>, ApiError> {
    let anchor =
        Record::<Anchor>::find(tx, account, &record.region, &record.content.trust_anchor_arn)?
            .ok_or_else(|| ApiError::constraint("trustAnchorArn: there is no such trust anchor"))?;
    let crl = ReceivedCrl::parse(&record.content.crl_data.0)
        .map_err(|fault| ApiError::constraint(format!("crlData: {fault}")))?;
    let mut namesakes = anchor.content.certificates(tx, account)?.trusted;
    namesakes.retain(|certificate| certificate.subject.matches(&crl.issuer));
    if !namesakes.is_empty() && !namesakes.iter().any(|certificate| crl.is_signed_by(certificate)) {
        return Err(ApiError::constraint(
            "crlData: its signature was not made by the trust anchor's key",
        ));
    }
    Ok(anchor)
}
