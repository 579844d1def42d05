//! Has the linker put the code that every agent runs side by side; see docs/performance.md.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=startup.ld");
    let variable = |name| env::var(name).unwrap_or_default();
    // GNU ld and LLD read such a script. A linker of the user's choice may not.
    let flags = variable("CARGO_ENCODED_RUSTFLAGS");
    if !flags.contains("-fuse-ld") && !flags.contains("--ld-path") {
        let script = format!("{}/startup.ld", variable("CARGO_MANIFEST_DIR"));
        println!("cargo::rustc-link-arg-bin=keyward=-T{script}");
    }
}
