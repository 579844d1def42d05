//! `keyward whoami`.

use anyhow::bail;
use hyper::Request;
use hyper::header::CONTENT_TYPE;
use serde_json::json;

use super::{Client, Output};

pub async fn run(client: &Client, output: Output) -> anyhow::Result<()> {
    let request = Request::post("/").header(CONTENT_TYPE, "application/x-www-form-urlencoded");
    let form = "Action=GetCallerIdentity&Version=2011-06-15".into();
    let reply = client.send(request, keyward_api::sts::API.service, form).await?;
    let xml = String::from_utf8_lossy(reply.body());
    if !reply.status().is_success() {
        bail!("{} ({})", element(&xml, "Message"), element(&xml, "Code"));
    }
    let [arn, id, account] = ["Arn", "UserId", "Account"].map(|name| element(&xml, name));
    let shown = json!({"Arn": arn, "UserId": id, "Account": account, "Agent": client.endpoint().to_string()});
    output.line(&shown, &arn)
}

/// Enough of XML for the agent's own flat replies.
fn element(xml: &str, name: &str) -> String {
    let text = xml.split_once(&format!("<{name}>")).and_then(|(_, rest)| rest.split('<').next());
    let escapes = [("&lt;", "<"), ("&gt;", ">"), ("&quot;", "\""), ("&amp;", "&")];
    escapes
        .iter()
        .fold(text.unwrap_or("").to_owned(), |text, (escape, plain)| text.replace(escape, plain))
}
