mod records;
mod subjects;

/// A place in a listing: the time of creation, then the id.
pub type Position = (i64, String);
