//! Turns tokens into source text that `cargo fmt` leaves alone.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use proc_macro2::TokenStream;

/// Lays out `items` under the `rustfmt.toml` in `root`, each after a blank line.
pub(crate) fn source(items: TokenStream, root: &Path) -> Result<String> {
    // rustfmt alone would keep `#[doc = ..]` and the token spacing inside yaserde's attributes.
    let mut file: syn::File = syn::parse2(items)?;
    let mut paragraphs = Vec::new();
    for item in std::mem::take(&mut file.items) {
        file.items = vec![item];
        paragraphs.push(prettyplease::unparse(&file));
    }
    Ok(format!("\n{}", rustfmt(&paragraphs.join("\n"), root)?))
}

fn rustfmt(source: &str, root: &Path) -> Result<String> {
    let mut child = Command::new("rustfmt")
        .args(["--edition", "2024"])
        .current_dir(root)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .context("cannot run rustfmt")?;
    child.stdin.take().context("rustfmt has no input")?.write_all(source.as_bytes())?;
    let output = child.wait_with_output()?;
    ensure!(output.status.success(), "rustfmt failed");
    Ok(String::from_utf8(output.stdout)?)
}
