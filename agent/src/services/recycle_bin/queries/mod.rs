mod items;
mod rules;

pub use items::{
    any_promise_ended, forget_ended_promises, needs_data_key, promise, promised_until,
};
