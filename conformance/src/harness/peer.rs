//! The programs of `conformance/peers`.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;

use tempfile::TempDir;

use super::parties::assert_in_order;
use super::{eventually, free_port, url};

/// The workspace's root folder.
pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The command that starts a peer: its program, then any options. The peers are built first, and a
/// peer that cannot be built fails the test.
pub fn command(peer: &str, arguments: &[&str]) -> Command {
    static BUILT: OnceLock<PathBuf> = OnceLock::new();
    let folder = BUILT.get_or_init(|| {
        let folder = workspace().join("target/peers");
        let status =
            Command::new(workspace().join("conformance/peers/build.sh")).arg(&folder).status();
        assert!(
            status.unwrap().success(),
            "the peers cannot be built; see conformance/peers/README.md"
        );
        folder
    });
    let mut words = peer.split(' ');
    let mut command = Command::new(folder.join(words.next().unwrap()));
    command.args(arguments).args(words).stdin(Stdio::null());
    command
}

/// Has a client send orders 1 to `count`, and checks that it is content.
#[track_caller]
pub fn send(peer: &str, target: &str, count: u64) {
    let output = command(peer, &["send", target, &count.to_string()]).output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success(),
        "{peer} failed: {}",
        errors.chars().take(4000).collect::<String>()
    );
}

/// A peer's server.
pub struct PeerServer {
    pub port: u16,
    child: Child,
    folder: TempDir,
}

impl PeerServer {
    pub fn start(peer: &str) -> Self {
        Self::start_on(peer, free_port())
    }

    pub fn start_on(peer: &str, port: u16) -> Self {
        Self::spawn(command(peer, &["serve", &port.to_string()]), port)
    }

    /// Starts any program that serves `port` as a peer does, in a folder of its own.
    pub fn spawn(program: Command, port: u16) -> Self {
        Self::spawn_until(program, port, "listening on")
    }

    /// As [`spawn`](Self::spawn), for a program that logs `sign` when it is ready.
    pub fn spawn_until(mut program: Command, port: u16, sign: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let [out, log] = ["out", "log"].map(|name| File::create(folder.path().join(name)).unwrap());
        let child = program.current_dir(folder.path()).stdout(out).stderr(log).spawn().unwrap();
        let server = Self { port, child, folder };
        eventually(&format!("{program:?} listens"), || server.read("log").contains(sign));
        server
    }

    pub fn url(&self) -> String {
        url(self.port)
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// The `n` of each order that reached its application.
    pub fn numbers(&self) -> Vec<u64> {
        self.read("out").lines().filter_map(|line| line.parse().ok()).collect()
    }

    /// How many orders reached its application, if it was started with `--count`.
    pub fn count(&self) -> u64 {
        let out = self.read("out");
        let whole_lines = out.rsplit_once('\n').unwrap_or_default().0;
        whole_lines.lines().next_back().map_or(0, |line| line.parse().unwrap())
    }

    /// Checks that orders 1 to `count` arrive, once each and in order.
    #[track_caller]
    pub fn expect_in_order(&self, count: u64) {
        eventually(&format!("the peer has {count} orders"), || {
            self.numbers().len() as u64 >= count
        });
        assert_in_order(&self.numbers(), count);
    }

    /// What it has written to standard error.
    pub fn log(&self) -> String {
        self.read("log")
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.folder.path().join(name)).unwrap()
    }
}

impl Drop for PeerServer {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log: String = self.read("log").chars().take(3000).collect();
            eprintln!(
                "--- the peer on port {} has {} orders\n{log}",
                self.port,
                self.numbers().len()
            );
        }
    }
}
