//! Amazon Resource Names.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arn<'a> {
    pub partition: &'a str,
    pub service: &'a str,
    pub region: &'a str,
    pub account: &'a str,
    pub resource: &'a str,
}

impl<'a> Arn<'a> {
    pub fn new(service: &'a str, region: &'a str, account: &'a str, resource: &'a str) -> Self {
        Self { partition: "aws", service, region, account, resource }
    }

    pub fn parse(text: &'a str) -> Option<Self> {
        match text.splitn(6, ':').collect::<Vec<_>>()[..] {
            ["arn", partition, service, region, account, resource] => {
                Some(Self { partition, service, region, account, resource })
            }
            _ => None,
        }
    }
}

impl fmt::Display for Arn<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "arn:{}:{}:{}:{}:{}",
            self.partition, self.service, self.region, self.account, self.resource
        )
    }
}

pub fn is_region(name: &str) -> bool {
    (1..=32).contains(&name.len())
        && name
            .bytes()
            .all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-')
}

/// The regions that an agent serves.
#[derive(Clone, Debug)]
pub struct Regions {
    /// For requests without a signature.
    pub default: String,
    /// `None` serves every region.
    pub served: Option<Vec<String>>,
}

impl Regions {
    pub fn serves(&self, region: &str) -> bool {
        is_region(region)
            && self.served.as_ref().is_none_or(|served| served.iter().any(|name| name == region))
    }
}
