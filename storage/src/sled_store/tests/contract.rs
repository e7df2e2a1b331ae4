//! What every store promises, checked on each.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;
use crate::{Error, MAX_KEY_LEN, MemoryStore};

#[derive(Clone, Debug)]
enum Action {
    /// Queues several batches and waits only for the last.
    Commit(Vec<Vec<(Bytes, Option<Bytes>)>>),
    Get(Bytes),
    Keys(Bytes, Bytes, usize),
    Maintain,
    Reopen,
    ReopenWithoutIndex,
}

fn action() -> impl Strategy<Value = Action> {
    // Few distinct bytes, so that keys collide and are prefixes of each other. The long ones
    // spread the index over many pages.
    let key = || {
        let stem = vec(prop::sample::select(&[0, b'a', b'b', 0xff][..]), 0..4);
        (stem, prop::sample::select(&[0, 200][..]))
            .prop_map(|(stem, padding)| Bytes::from([stem, vec![b'a'; padding]].concat()))
    };
    let value = (any::<u8>(), 0..300_usize).prop_map(|(byte, len)| Bytes::from(vec![byte; len]));
    let batch = vec((key(), prop::option::weighted(0.6, value)), 0..8);
    prop_oneof![
        20 => vec(batch, 1..4).prop_map(Action::Commit),
        8 => key().prop_map(Action::Get),
        8 => (key(), key(), 0..20_usize).prop_map(|(from, to, limit)| Action::Keys(from, to, limit)),
        2 => Just(Action::Maintain),
        1 => prop_oneof![Just(Action::Reopen), Just(Action::ReopenWithoutIndex)],
    ]
}

/// Runs `actions` on a store and on a plain map. `disturb` handles those that change no contents.
fn compare_with_model<S: Store>(
    mut store: S,
    actions: &[Action],
    disturb: impl Fn(S, &Action) -> S,
) {
    let mut model = Contents::new();
    for action in actions {
        match action {
            Action::Commit(batches) => {
                let mut last = None;
                for changes in batches {
                    let mut batch = Batch::new();
                    for (key, value) in changes.iter().cloned() {
                        model.remove(&key);
                        model.extend(value.clone().map(|value| (key.clone(), value)));
                        match value {
                            Some(value) => batch.put(key, value),
                            None => batch.delete(key),
                        }
                    }
                    let is_in_place = batch.len() % 2 == 1;
                    last = Some(if is_in_place {
                        store.commit_in_place(batch)
                    } else {
                        store.commit(batch)
                    });
                }
                last.unwrap().wait().unwrap();
            }
            Action::Get(key) => assert_eq!(store.get(key).unwrap().as_ref(), model.get(key)),
            Action::Keys(from, to, limit) => {
                let expected = model.keys().filter(|key| (from..to).contains(key)).take(*limit);
                assert_eq!(
                    store.keys(from, to, *limit).unwrap(),
                    Vec::from_iter(expected.cloned())
                );
            }
            _ => store = disturb(store, action),
        }
    }
    assert_eq!(contents(&store), model);
    store.health().unwrap();
}

fn config() -> Config {
    Config {
        cases: 24,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn memory_store_behaves_like_a_map(actions in vec(action(), 0..200)) {
        compare_with_model(MemoryStore::new(), &actions, |store, _| store);
    }

    #[test]
    fn sled_store_behaves_like_a_map(actions in vec(action(), 0..200)) {
        let root = directory();
        compare_with_model(tiny().open(&root).unwrap(), &actions, |store, action| {
            if let Action::Maintain = action {
                maintain(&store);
                return store;
            }
            store.close().unwrap();
            if let Action::ReopenWithoutIndex = action {
                fs::remove_dir_all(root.path().join("index.sled")).unwrap();
            }
            tiny().open(&root).unwrap()
        });
    }
}

/// Runs the checks that need no more than the trait, each on a store of its own from `open`.
fn keeps_the_contract<S: Store>(mut open: impl FnMut() -> S) {
    a_key_over_the_limit_refuses_its_whole_batch(&open());
    readers_see_whole_batches_while_values_move(&open());
    let store = open();
    store.commit(batch_of(&large_values())).wait().unwrap();
    assert!(contents(&store) == large_values());
}

#[test]
fn memory_store_keeps_the_contract() {
    keeps_the_contract(MemoryStore::new);
}

#[test]
fn sled_store_keeps_the_contract() {
    let (root, mut numbers) = (directory(), 0..);
    keeps_the_contract(|| {
        tiny().open(root.path().join(numbers.next().unwrap().to_string())).unwrap()
    });
}

#[cfg(feature = "postgres")]
#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_store_keeps_the_contract_and_behaves_like_a_map() {
    use crate::PostgresStore;

    let server = soapbridge_conformance::harness::postgres::Postgres::start();
    let open = || PostgresStore::open(&server.url()).unwrap();
    drop(open());
    let open_empty = || {
        server.sql("TRUNCATE soapbridge_records");
        open()
    };
    keeps_the_contract(open_empty);
    proptest!(config(), |(actions in vec(action(), 0..200))| {
        compare_with_model(open_empty(), &actions, |store, _| {
            drop(store);
            open()
        });
    });
}

fn a_key_over_the_limit_refuses_its_whole_batch(store: &dyn Store) {
    let mut batch = put([1; MAX_KEY_LEN], "longest");
    store.commit(batch.clone()).wait().unwrap();
    batch.put("bystander", "value");
    batch.delete(vec![1; MAX_KEY_LEN + 1]);
    assert!(matches!(store.commit(batch).wait(), Err(Error::KeyTooLong { len: 1025 })));
    assert_eq!(Vec::from_iter(contents(store).into_values()), ["longest"]);
}

fn readers_see_whole_batches_while_values_move(store: &dyn Store) {
    store.commit(put("old", "dead letter")).wait().unwrap();
    store.commit(put(key(0), "token")).wait().unwrap();
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut latest = Bytes::new();
            while !is_done.load(Ordering::Relaxed) {
                assert_eq!(store.keys(b"message/", b"message0", 9).unwrap().len(), 1);
                assert_eq!(store.get(b"old").unwrap().unwrap(), "dead letter");
                let counter = store.get(b"counter").unwrap().unwrap_or_default();
                assert!(counter >= latest);
                latest = counter;
            }
        });
        commit_each(store, 1..600, 1, |batch, number| {
            batch.delete(key(number - 1));
            batch.put(key(number), "token");
            batch.put("counter", format!("{number:0200}"));
        });
        is_done.store(true, Ordering::Relaxed);
    });
}

fn large_values() -> Contents {
    let mut large = vec![0; 20 << 20];
    fastrand::Rng::with_seed(1).fill(&mut large);
    let large = Bytes::from(large);
    Contents::from([
        (key(1), large.clone()),
        (key(2), Bytes::new()),
        (key(3), large.slice(1..400_000)),
        (key(4), "small".into()),
    ])
}

fn batch_of(contents: &Contents) -> Batch {
    let mut batch = Batch::new();
    contents.iter().for_each(|(key, value)| batch.put(key.clone(), value.clone()));
    batch
}

#[test]
fn large_values_survive_reopening_and_a_rebuild() {
    let (root, expected) = (directory(), large_values());
    let store = SledStore::open(&root).unwrap();
    store.commit(batch_of(&expected)).wait().unwrap();
    assert!(contents(&store) == expected);
    drop(store);

    assert!(contents(&SledStore::open(&root).unwrap()) == expected);
    fs::remove_dir_all(root.path().join("index.sled")).unwrap();
    assert!(contents(&SledStore::open(&root).unwrap()) == expected);
}
