//! Commits complete only after a sync, share syncs, and outlast a disk that fails.

use std::io::ErrorKind;
use std::pin::Pin;
use std::task::{Context, Waker};

use super::test_disk::{Operation, TestDisk};
use super::*;
use crate::disk::Space;
use crate::{Commit, Error};

fn is_pending(commit: &mut Commit) -> bool {
    Pin::new(commit).poll(&mut Context::from_waker(Waker::noop())).is_pending()
}

fn ticking(options: Options) -> Options {
    Options { interval: Duration::from_millis(5), ..options }
}

#[test]
fn batches_queued_during_a_sync_share_the_next() {
    let root = directory();
    let (disk, options) = TestDisk::under(quiet());
    let store = options.open(&root).unwrap();
    disk.take_log("");

    let gate = disk.gate.lock();
    let mut first = store.commit(put("first", "value"));
    eventually(|| disk.take_log(".journal").contains(&Operation::Sync));
    let others = Vec::from_iter((0..100).map(|number| store.commit(put(key(number), "value"))));
    assert!(is_pending(&mut first));
    assert_eq!(contents(&store), Contents::new());
    drop(gate);

    others.into_iter().try_for_each(Commit::wait).unwrap();
    assert_eq!(disk.take_log(".journal"), [Operation::Write, Operation::Sync]);
    assert_eq!(contents(&store).len(), 101);
}

/// Brings the store to where it writes in place.
fn warm_up(store: &SledStore) {
    (0..8).for_each(|_| store.commit(put("key", "old")).wait().unwrap());
    eventually(|| store.shared.writes.contents.lock().tail.is_some());
}

#[test]
fn a_commit_in_place_is_synced_when_it_returns() {
    let root = directory();
    let (disk, options) = TestDisk::under(quiet());
    let store = options.open(&root).unwrap();
    warm_up(&store);
    disk.take_log("");
    assert!(!is_pending(&mut store.commit_in_place(put("key", "new"))));
    assert_eq!(disk.take_log(".journal"), [Operation::Write, Operation::Sync]);
    assert_eq!(store.get(b"key").unwrap().unwrap(), "new");
}

#[test]
fn a_slow_disk_never_holds_up_the_caller() {
    let root = directory();
    let tuning = Tuning { quick: Duration::ZERO, ..quiet().tuning };
    let (disk, options) = TestDisk::under(Options { tuning, ..quiet() });
    let store = options.open(&root).unwrap();
    warm_up(&store);
    let gate = disk.gate.lock();
    let mut commit = store.commit_in_place(put("key", "new"));
    assert!(is_pending(&mut commit));
    drop(gate);
    commit.wait().unwrap();
}

#[test]
fn a_commit_that_fails_in_place_is_tried_again_and_keeps_its_turn() {
    let root = directory();
    let (disk, options) = TestDisk::under(padded());
    let store = options.open(&root).unwrap();
    warm_up(&store);
    disk.script.lock().fault = Some((Operation::Sync, ".journal", ErrorKind::Other));
    let mut first = store.commit_in_place(put("key", "first"));
    let second = store.commit_in_place(put("key", "second"));
    eventually(|| store.health().is_err());
    assert!(is_pending(&mut first));
    assert_eq!(store.get(b"key").unwrap().unwrap(), "old");
    disk.script.lock().fault = None;
    first.wait().and(second.wait()).unwrap();
    let crashed = Files::read(root.path()).write();
    assert_eq!(quiet().open(&crashed).unwrap().get(b"key").unwrap().unwrap(), "second");
}

#[test]
fn a_failed_write_or_sync_delays_commits_and_loses_none() {
    let faults = [(Operation::Write, ErrorKind::StorageFull), (Operation::Sync, ErrorKind::Other)];
    for (operation, kind) in faults {
        let root = directory();
        let (disk, options) = TestDisk::under(quiet());
        let store = options.open(&root).unwrap();
        disk.script.lock().fault = Some((operation, ".journal", kind));
        let mut first = store.commit(put("key", "first"));
        eventually(|| disk.script.lock().failures >= 3);
        let second = store.commit(put("key", "second"));

        let is_full = matches!(store.health().unwrap_err(), Error::DiskFull { .. });
        assert_eq!(is_full, kind == ErrorKind::StorageFull);
        assert!(is_pending(&mut first));
        assert_eq!(store.get(b"key").unwrap(), None);

        disk.take_log("");
        disk.script.lock().fault = None;
        first.wait().and(second.wait()).and(store.health()).unwrap();
        let rewritten_then_next = [Operation::Write, Operation::Sync].repeat(2);
        assert!(disk.take_log(".journal").ends_with(&rewritten_then_next));
        let crashed = Files::read(root.path()).write();
        assert_eq!(quiet().open(&crashed).unwrap().get(b"key").unwrap().unwrap(), "second");
    }
}

#[test]
fn the_store_recovers_by_itself_from_a_failure_in_any_file() {
    let faults = [
        (Operation::Write, "2.journal"),
        (Operation::Sync, "2.journal"),
        (Operation::Write, "manifest.next"),
        (Operation::Sync, "manifest.next"),
        (Operation::Sync, "index.sled/db"),
        (Operation::SyncDirectory, ""),
    ];
    for (operation, file) in faults {
        for kind in [ErrorKind::StorageFull, ErrorKind::Other] {
            let root = directory();
            let (disk, options) = TestDisk::under(ticking(tiny()));
            let store = options.open(&root).unwrap();
            disk.script.lock().fault = Some((operation, file, kind));
            let commits = Vec::from_iter((0..200).map(|n| store.commit(put(key(n), vec![1; 99]))));
            eventually(|| store.health().is_err() && disk.script.lock().failures >= 3);

            disk.script.lock().fault = None;
            commits.into_iter().try_for_each(Commit::wait).unwrap();
            eventually(|| store.health().is_ok());
            assert_eq!(contents(&store).len(), 200);
            store.close().unwrap();
            assert_eq!(contents(&options.open(&root).unwrap()).len(), 200);
        }
    }
}

#[test]
fn a_disk_that_dies_at_any_step_keeps_exactly_a_prefix_of_the_commits() {
    for steps in 0..150 {
        let root = directory();
        let (disk, options) = TestDisk::under(Options { max_segment_len: 512, ..tiny() });
        let store = options.open(&root).unwrap();
        store.commit(put("old", "dead letter")).wait().unwrap();
        disk.take_log("");
        disk.script.lock().dies_after = Some(steps);
        let mut commits = Vec::from_iter((1..=60).map(|number| {
            let mut batch = put(key(number), vec![1; 200]);
            batch.delete(key(number - 1));
            store.commit(batch)
        }));
        eventually(|| store.health().is_err() || !is_pending(&mut commits[59]));
        drop(store);
        let outcomes = Vec::from_iter(commits.into_iter().map(|commit| commit.wait().is_ok()));
        assert!(outcomes.is_sorted_by(|earlier, later| earlier >= later));

        let acknowledged = outcomes.iter().filter(|is_ok| **is_ok).count();
        let expected =
            (acknowledged > 0).then(|| key(acknowledged)).into_iter().chain(["old".into()]);
        let found = contents(&TestDisk::under(quiet()).1.open(&root).unwrap()).into_keys();
        assert_eq!(Vec::from_iter(found), Vec::from_iter(expected), "after {steps} steps");
    }
}

#[test]
fn closing_on_a_failing_disk_reports_it_and_releases_the_lock() {
    let root = directory();
    let (disk, options) = TestDisk::under(quiet());
    let store = options.open(&root).unwrap();
    disk.script.lock().fault = Some((Operation::Write, "", ErrorKind::StorageFull));
    let commit = store.commit(put("key", "value"));

    assert!(matches!(store.close(), Err(Error::DiskFull { .. })));
    assert!(matches!(commit.wait(), Err(Error::Closed)));
    assert_eq!(contents(&quiet().open(&root).unwrap()), Contents::new());
}

#[test]
fn a_store_opens_on_a_full_disk_and_recovers() {
    let root = directory();
    let (disk, options) = TestDisk::under(ticking(quiet()));
    fill(&options.open(&root).unwrap(), 0..3, 1);
    disk.script.lock().fault = Some((Operation::Sync, "index.sled/db", ErrorKind::StorageFull));
    let store = options.open(&root).unwrap();
    assert!(matches!(store.health(), Err(Error::DiskFull { .. })));
    assert!(matches!(store.get(&key(0)), Err(Error::DiskFull { .. })));

    disk.script.lock().fault = None;
    eventually(|| store.health().is_ok());
    assert_eq!(contents(&store).len(), 3);
}

#[test]
fn health_follows_the_reserve_while_commits_go_on() {
    for (total, reserve) in [(100 << 20, 10 << 20), (1 << 40, 64 << 20)] {
        let root = directory();
        let (disk, options) = TestDisk::under(ticking(quiet()));
        let store = options.open(&root).unwrap();
        let leave = |free| disk.script.lock().space = Some(Space { total, free, available: free });

        leave(reserve - 1);
        eventually(|| matches!(store.health(), Err(Error::DiskFull { .. })));
        store.commit(put("key", "value")).wait().unwrap();
        leave(reserve);
        eventually(|| store.health().is_ok());
    }
}
