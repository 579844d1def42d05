//! Declares wire structures in AWS's style: PascalCase members, and unset ones left out.

/// An unknown member is refused, so that nothing a caller asks for is silently ignored.
macro_rules! requests {
    ($($item:item)+) => {$(
        #[derive(serde::Deserialize)]
        #[serde(rename_all = "PascalCase", deny_unknown_fields)]
        $item
    )+};
}

macro_rules! replies {
    ($($item:item)+) => {$(
        #[serde_with::skip_serializing_none]
        #[derive(serde::Serialize)]
        #[serde(rename_all = "PascalCase")]
        $item
    )+};
}

/// Structures that travel both ways.
macro_rules! shapes {
    ($($item:item)+) => {$(
        #[serde_with::skip_serializing_none]
        #[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
        #[serde(rename_all = "PascalCase", deny_unknown_fields)]
        $item
    )+};
}
