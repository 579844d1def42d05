//! Imported CRLs.

use keyward_base::bounded::Blob;
use keyward_pki::received_crl::ReceivedCrl;
use keyward_store::Tx;
use serde::{Deserialize, Serialize};

use super::records::{Changed, Content, Naming, OnRecord, Record};
use super::{Anchor, Federation, records};
use crate::Error;

const MAX_PER_ANCHOR: usize = 2;

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Crl {
    pub crl_data: Blob<1, 300_000>,
    pub trust_anchor_arn: String,
}

impl Content for Crl {
    const KIND: &str = "crl";
}

impl Federation {
    pub async fn import_crl(&self, allowed: OnRecord<'_, Crl>) -> Result<Record<Crl>, Error> {
        let (account, arn_prefix) =
            (self.core.account.clone(), self.arn(&allowed.region, Anchor::KIND, ""));
        records::insert(allowed, move |tx, record| {
            let anchor = checked_anchor(tx, &account, record)?;
            if Record::<Crl>::with_parent(tx, &anchor.id)?.len() >= MAX_PER_ANCHOR {
                return Err(Error::invalid(format!(
                    "a trust anchor has at most {MAX_PER_ANCHOR} CRLs; update or delete one"
                )));
            }
            record.content.trust_anchor_arn = arn_prefix + &anchor.id;
            record.parent_id = Some(anchor.id);
            Ok(())
        })
        .await
    }

    pub async fn update_crl(
        &self,
        crl: OnRecord<'_, Crl>,
        naming: Naming,
        data: Option<Vec<u8>>,
    ) -> Result<Changed<Crl>, Error> {
        let account = self.core.account.clone();
        records::change(crl, move |tx, record| {
            if let Some(data) = data {
                record.content.crl_data = Blob(data);
                checked_anchor(tx, &account, record)?;
            }
            record.rename(naming)
        })
        .await
    }
}

/// A CRL in the anchor's name is verified now. An intermediate's can be only when a client brings that CA.
fn checked_anchor(
    tx: &Tx<'_>,
    account: &str,
    record: &Record<Crl>,
) -> Result<Record<Anchor>, Error> {
    let anchor =
        Record::<Anchor>::find(tx, account, &record.region, &record.content.trust_anchor_arn)?
            .ok_or_else(|| Error::invalid("trustAnchorArn: there is no such trust anchor"))?;
    let crl = ReceivedCrl::parse(&record.content.crl_data.0)
        .map_err(|fault| Error::invalid(format!("crlData: {fault}")))?;
    let mut namesakes = anchor.content.certificates(tx, account)?.trusted;
    namesakes.retain(|certificate| certificate.subject.matches(&crl.issuer));
    if !namesakes.is_empty() && !namesakes.iter().any(|certificate| crl.is_signed_by(certificate)) {
        return Err(Error::invalid(
            "crlData: its signature was not made by the trust anchor's key",
        ));
    }
    Ok(anchor)
}
