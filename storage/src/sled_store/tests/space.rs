//! Space comes back, and what is live stays.

use super::test_disk::TestDisk;
use super::*;
use crate::disk::Space;

fn journal_len(store: &SledStore) -> u64 {
    let end = store.shared.overlay.read().end();
    store.shared.journal.len_before(end)
}

#[test]
fn an_idle_store_shrinks_to_the_same_size_after_every_backlog() {
    let root = directory();
    let options =
        Options { max_segment_len: 64 << 10, interval: Duration::from_millis(20), ..quiet() };
    let store = options.open(&root).unwrap();
    store.commit(put("old", "dead letter")).wait().unwrap();
    let len = |path: &Path| fs::metadata(path).map_or(0, |metadata| metadata.len());
    let top_level_len =
        || fs::read_dir(&root).unwrap().map(|entry| len(&entry.unwrap().path())).sum::<u64>();
    for round in 0..5 {
        let numbers = round * 10_000..(round + 1) * 10_000;
        fill(&store, numbers.clone(), 200);
        assert!(top_level_len() > 1_000_000);
        drain(&store, numbers, 200);
        eventually(|| top_level_len() < 80_000);
        eventually(|| !store.shared.with_index(|index| index.is_bloated()).unwrap());
    }
    assert_eq!(contents(&store), Contents::from([("old".into(), "dead letter".into())]));
}

#[test]
fn old_values_do_not_pin_the_garbage_of_a_busy_store() {
    let root = directory();
    let store = tiny().open(&root).unwrap();
    fill(&store, 0..10, 1);
    fill(&store, [10; 500], 2);
    let expected = contents(&store);
    eventually(|| journal_len(&store) < 5 * 2048);
    store.close().unwrap();

    let files = Files::read(root.path());
    assert!(files.segments().len() <= 5);
    assert_eq!(expected.len(), 11);
    let root = files.without("index.sled").write();
    assert_eq!(contents(&tiny().open(&root).unwrap()), expected);
}

#[test]
fn less_garbage_is_tolerated_when_space_is_low() {
    let root = directory();
    let (disk, options) = TestDisk::under(tiny());
    let store = options.open(&root).unwrap();
    fill(&store, 0..300, 5);
    drain(&store, (0..300).step_by(3), 20);
    maintain(&store);
    assert!(root.path().join(FIRST_SEGMENT).exists());

    let before = journal_len(&store);
    disk.script.lock().space = Some(Space { total: 1 << 30, free: 1 << 20, available: 1 << 20 });
    maintain(&store);
    eventually(|| journal_len(&store) < before * 3 / 4);
    assert_eq!(contents(&store).len(), 200);
}

#[test]
fn a_segment_whose_removal_was_lost_brings_no_keys_back() {
    let root = directory();
    let store = tiny().open(&root).unwrap();
    fill(&store, 0..40, 1);
    let first = fs::read(root.path().join(FIRST_SEGMENT)).unwrap();
    drain(&store, 0..39, 1);
    store.close().unwrap();
    let files = Files::read(root.path()).without("index.sled");
    assert!(!files.0.contains_key(Path::new(FIRST_SEGMENT)));

    let root = files.edit(FIRST_SEGMENT, |bytes| *bytes = first).write();
    assert_eq!(Vec::from_iter(contents(&tiny().open(&root).unwrap()).into_keys()), [key(39)]);
    assert!(!root.path().join(FIRST_SEGMENT).exists());
}
