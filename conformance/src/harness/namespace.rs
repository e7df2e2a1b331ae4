//! Networks of a test's own making. They need root.

use std::fs::File;
use std::os::fd::AsFd;
use std::process::{Child, Command, Stdio};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::eventually;

/// A network namespace that has only loopback, and ends when it is dropped.
pub struct Namespace(Child);

impl Namespace {
    pub fn create() -> Self {
        // `cat` ends with the test's process, whatever becomes of that.
        let holder = Command::new("unshare").args(["--net", "cat"]).stdin(Stdio::piped()).spawn();
        let namespace = Self(holder.expect("unshare is installed"));
        let own = std::fs::read_link("/proc/thread-self/ns/net").unwrap();
        eventually("the namespace exists", || {
            std::fs::read_link(namespace.path()).expect("the test is root") != own
        });
        namespace.ip("link set lo up");
        namespace
    }

    /// Does `work` inside. The threads and processes that it starts stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            let file = File::open(self.path()).unwrap();
            move_into_link_name_space(file.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
            work()
        };
        std::thread::scope(|scope| scope.spawn(inside).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// Runs `ip` inside.
    pub fn ip(&self, arguments: &str) {
        let status = self.enter(|| Command::new("ip").args(arguments.split(' ')).status());
        assert!(status.expect("iproute2 is installed").success(), "ip {arguments}");
    }

    /// Lays the cable `netN` to `other`. It is `10.9.N.1` here, and `10.9.N.2` there.
    pub fn connect(&self, other: &Self, n: u8) {
        self.ip(&format!("link add net{n} type veth peer name net{n} netns {}", other.0.id()));
        for (end, host) in [(self, 1), (other, 2)] {
            end.ip(&format!("address add 10.9.{n}.{host}/24 dev net{n}"));
            end.ip(&format!("link set net{n} up"));
        }
    }

    fn path(&self) -> String {
        format!("/proc/{}/ns/net", self.0.id())
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
