//! Whatever happens to the index, the store gives the answers that the journal holds.

use super::*;

/// Returns the files and contents of one store after each of several sessions.
fn history() -> Vec<(Files, Contents)> {
    let root = directory();
    let options = Options { max_segment_len: 16 << 10, ..quiet() };
    let session = |round: usize| {
        let store = options.open(&root).unwrap();
        fill(&store, round * 200..(round + 1) * 200, 50);
        maintain(&store);
        drain(&store, round * 100..(round + 1) * 100, 50);
        let contents = contents(&store);
        store.close().unwrap();
        (Files::read(root.path()), contents)
    };
    (0..4).map(session).collect()
}

fn with_index_of(files: &Files, other: &Files) -> Files {
    let mut mixed = files.without("index.sled");
    mixed.0.extend(other.0.clone().into_iter().filter(|(name, _)| name.starts_with("index.sled")));
    mixed
}

#[track_caller]
fn assert_opens_with(files: &Files, expected: &Contents) {
    let root = files.write();
    let (_, options) = test_disk::TestDisk::under(quiet());
    assert!(contents(&options.open(&root).unwrap()) == *expected);
}

#[test]
fn a_sound_index_is_kept() {
    let (files, expected) = history().pop().unwrap();
    let root = files.edit("index.sled/witness", |_| {}).write();
    for _ in 0..3 {
        assert!(contents(&quiet().open(&root).unwrap()) == expected);
    }
    assert!(root.path().join("index.sled/witness").exists());
}

#[test]
fn an_index_from_another_time_or_store_is_healed() {
    let (sessions, foreign) = (history(), history());
    for (files, expected) in &sessions {
        for (other, _) in sessions.iter().chain(&foreign) {
            assert_opens_with(&with_index_of(files, other), expected);
        }
    }
}

#[test]
fn a_damaged_index_file_is_healed_after_a_close_or_a_crash() {
    let (files, expected) = history().pop().unwrap();
    damage_each_index_file(&files, &expected);
    damage_each_index_file(&files.without("index.sled/seal"), &expected);
}

fn damage_each_index_file(files: &Files, expected: &Contents) {
    let mut random = fastrand::Rng::with_seed(1);
    assert_opens_with(&files.without("index.sled").edit("index.sled", |_| {}), expected);
    for (name, bytes) in files.0.iter().filter(|(name, _)| name.starts_with("index.sled")) {
        assert_opens_with(&files.without(name), expected);
        let used = Vec::from_iter((0..bytes.len()).filter(|offset| bytes[*offset] != 0));
        for offset in (0..bytes.len().min(20))
            .step_by(3)
            .chain((0..12).map(|_| used[random.usize(..used.len())]))
        {
            assert_opens_with(
                &files.edit(name, |bytes| bytes[offset] ^= 0x80 >> (offset % 8)),
                expected,
            );
            assert_opens_with(&files.edit(name, |bytes| bytes.truncate(offset)), expected);
        }
    }
}

#[test]
fn an_index_that_sled_accepts_but_lacks_a_page_is_healed() {
    let (files, expected) = history().pop().unwrap();
    let root = files.write();
    let config = sled::Config::new().path(root.path().join("index.sled"));
    let db = config.segment_size(256 << 10).flush_every_ms(None).open().unwrap();
    db.pop_max().unwrap().unwrap();
    db.flush().unwrap();
    assert_opens_with(&Files::read(root.path()).without("index.sled/seal"), &expected);
}

#[test]
fn an_index_damaged_while_open_is_healed_by_the_read_that_finds_it() {
    let root = directory();
    let store = quiet().cache_size(0).open(&root).unwrap();
    // sled keeps a few hundred nodes in memory however small its cache is.
    commit_each(&store, 0..8000, 1000, |batch, n| batch.put(format!("m{n:<900}"), "value"));
    maintain(&store);
    fs::write(root.path().join("index.sled/witness"), "").unwrap();
    let log = root.path().join("index.sled/db");
    fs::write(&log, vec![0x55; fs::read(&log).unwrap().len()]).unwrap();

    assert_eq!(store.keys(b"a", b"z", usize::MAX).unwrap().len(), 8000);
    assert!(!root.path().join("index.sled/witness").exists());
}
