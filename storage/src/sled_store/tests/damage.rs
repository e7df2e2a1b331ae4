//! A torn last write is trimmed. Any other damage to the journal is refused and left as it is.

use super::*;
use crate::Error;

/// Returns the files as a crash after three commits leaves them, and where each frame starts.
fn crashed_store() -> (Files, Vec<usize>) {
    let root = directory();
    let store = quiet().open(&root).unwrap();
    let mut starts = Vec::new();
    for name in ["a", "b", "c"] {
        starts.push(store.shared.overlay.read().end().offset as usize);
        let mut batch = put(name, "value");
        batch.put("last", name);
        store.commit(batch).wait().unwrap();
    }
    (Files::read(root.path()), starts)
}

/// Returns the files of a closed store with several segments, the newest not empty.
fn closed_store() -> Files {
    let root = directory();
    let store = Options { max_segment_len: 300, ..quiet() }.open(&root).unwrap();
    fill(&store, 0..7, 1);
    store.close().unwrap();
    let files = Files::read(root.path());
    assert_eq!(files.segments().len(), 4);
    files
}

/// Asserts that opening blames `culprit` and changes nothing. Returns the offset that it names.
#[track_caller]
fn refusal(options: Options, files: &Files, culprit: impl AsRef<Path>) -> usize {
    let root = files.write();
    let outcome = options.open(&root);
    let Err(Error::Damaged { file, offset, .. }) = outcome else { panic!("got {outcome:?}") };
    assert_eq!(file, root.path().join(culprit));
    assert!(Files::read(root.path()) == *files, "files were changed");
    offset as usize
}

#[test]
fn a_last_frame_torn_at_any_length_is_trimmed() {
    let (files, starts) = crashed_store();
    let full_len = files.0[Path::new(FIRST_SEGMENT)].len();
    for len in starts[2]..full_len {
        // A power cut may keep the new length of a file without its new contents.
        for padded_len in [len, full_len] {
            let torn = files.edit(FIRST_SEGMENT, |bytes| {
                bytes.truncate(len);
                bytes.resize(padded_len, 0);
            });
            let root = torn.write();
            let store = quiet().open(&root).unwrap();
            assert_eq!(Vec::from_iter(contents(&store).into_keys()), ["a", "b", "last"]);
            assert_eq!(store.get(b"last").unwrap().unwrap(), "b");
            assert_eq!(fs::read(root.path().join(FIRST_SEGMENT)).unwrap().len(), starts[2]);
        }
    }
}

#[test]
fn padding_is_gone_after_a_close_or_a_crash() {
    let root = directory();
    let store = padded().open(&root).unwrap();
    fill(&store, 0..3, 1);
    let (crashed, end) =
        (Files::read(root.path()).write(), store.shared.overlay.read().end().offset);
    let len = |root: &TempDir| root.path().join(FIRST_SEGMENT).metadata().unwrap().len();
    assert!(len(&crashed) > end);
    store.close().unwrap();
    assert_eq!(contents(&padded().open(&crashed).unwrap()).len(), 3);
    assert_eq!([len(&root), len(&crashed)], [end; 2]);
}

#[test]
fn commits_after_a_trim_are_kept() {
    let (files, _) = crashed_store();
    let root = files.edit(FIRST_SEGMENT, |bytes| bytes.extend([0xab; 500])).write();
    quiet().open(&root).unwrap().commit(put("d", "value")).wait().unwrap();
    let keys = contents(&quiet().open(&root).unwrap()).into_keys();
    assert_eq!(Vec::from_iter(keys), ["a", "b", "c", "d", "last"]);
}

#[test]
fn a_frame_copied_into_a_torn_value_is_not_taken_for_a_later_one() {
    let root = directory();
    let store = quiet().open(&root).unwrap();
    store.commit(put("a", "value")).wait().unwrap();
    store.commit(put("copy", fs::read(root.path().join(FIRST_SEGMENT)).unwrap())).wait().unwrap();
    let torn = Files::read(root.path()).edit(FIRST_SEGMENT, |bytes| _ = bytes.pop()).write();
    assert_eq!(Vec::from_iter(contents(&quiet().open(&torn).unwrap()).into_keys()), ["a"]);
}

#[test]
fn a_bad_frame_before_a_good_one_is_refused() {
    let (files, starts) = crashed_store();
    for offset in starts[1]..starts[2] {
        let flipped = files.edit(FIRST_SEGMENT, |bytes| bytes[offset] ^= 0x10);
        assert_eq!(refusal(quiet(), &flipped, FIRST_SEGMENT), starts[1]);
    }
}

#[test]
fn a_flipped_bit_anywhere_in_a_closed_store_is_refused() {
    let files = closed_store();
    for name in files.segments().into_iter().chain(["manifest".into()]) {
        for offset in 0..files.0[&name].len() {
            let flipped = files.edit(&name, |bytes| bytes[offset] ^= 1 << (offset % 8));
            assert!(refusal(quiet(), &flipped, &name) <= offset);
        }
    }
}

#[test]
fn a_truncated_or_missing_file_is_refused() {
    let files = closed_store();
    for name in files.segments().into_iter().chain(["manifest".into()]) {
        refusal(quiet(), &files.without(&name), &name);
        for len in 0..files.0[&name].len() {
            refusal(quiet(), &files.edit(&name, |bytes| bytes.truncate(len)), &name);
        }
    }
}

#[test]
fn a_missing_manifest_is_not_taken_for_an_unfinished_creation() {
    refusal(quiet(), &crashed_store().0.without("manifest").without("index.sled"), "manifest");
}

#[test]
fn a_segment_of_another_store_is_refused() {
    let foreign = closed_store().0[Path::new(FIRST_SEGMENT)].clone();
    refusal(quiet(), &closed_store().edit(FIRST_SEGMENT, |bytes| *bytes = foreign), FIRST_SEGMENT);
}

#[test]
fn a_manifest_older_than_the_segments_is_refused() {
    let root = directory();
    let store = tiny().open(&root).unwrap();
    let old = fs::read(root.path().join("manifest")).unwrap();
    fill(&store, 0..20, 1);
    store.close().unwrap();
    let files = Files::read(root.path()).edit("manifest", |bytes| *bytes = old);
    refusal(quiet(), &files, "000000000002.journal");
}

#[test]
fn old_segments_are_checked_by_length_and_their_values_on_reading() {
    let shallow = || Options { verified_len: 0, ..quiet() };
    let files = closed_store();
    refusal(shallow(), &files.edit(FIRST_SEGMENT, |bytes| _ = bytes.pop()), FIRST_SEGMENT);

    let flipped = files.edit(FIRST_SEGMENT, |bytes| *bytes.last_mut().unwrap() ^= 1);
    refusal(shallow(), &flipped.without("index.sled"), FIRST_SEGMENT);
    refusal(shallow(), &flipped.edit("index.sled/db", |bytes| bytes[40] ^= 1), FIRST_SEGMENT);
    let root = flipped.write();
    let store = shallow().open(&root).unwrap();
    assert!(store.get(&key(0)).unwrap().is_some());
    assert!(matches!(store.get(&key(1)), Err(Error::Damaged { .. })));
    drop(store);

    // Compaction neither stops at the damaged value nor launders it.
    let store = Options { verified_len: 0, ..tiny() }.open(&root).unwrap();
    fill(&store, [9; 100], 1);
    eventually(|| !root.path().join(FIRST_SEGMENT).exists());
    assert!(store.get(&key(0)).unwrap().is_some());
    assert!(matches!(store.get(&key(1)), Err(Error::Damaged { .. })));
}
