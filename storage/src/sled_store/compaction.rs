//! Copies what is live in the oldest segment to the end of the journal, so that it can be dropped.

use std::ops::ControlFlow;

use super::shared::{Move, Shared};
use crate::index::Entry;
use crate::journal::Position;
use crate::{Commit, Error};

/// The circumstances that make less garbage worth collecting.
#[derive(Clone, Copy)]
pub(super) struct Pressure {
    pub(super) is_idle: bool,
    pub(super) is_low_on_space: bool,
}

/// Empties the oldest segment if there is enough garbage, and returns whether it did.
///
/// The index must be at `indexed`, and no checkpoint may run until this returns.
pub(super) fn step(
    shared: &Shared,
    indexed: Position,
    mut pressure: Pressure,
) -> Result<bool, Error> {
    let (live, oldest) =
        shared.with_index(|index| Ok((index.usage().total(), index.usage().oldest())))?;
    let garbage = shared.journal.len_before(indexed).saturating_sub(live);
    let available = shared.journal.space()?.available;
    // A value that is large for its disk must move while there is still room for the copy.
    pressure.is_low_on_space |= oldest.is_some_and(|(_, live_len)| available < 2 * live_len);
    if garbage <= tolerated_garbage(live, shared.segment_len, pressure) {
        return Ok(false);
    }
    let Some((segment, live_len)) = oldest.filter(|(segment, _)| *segment < indexed.segment) else {
        // The garbage is in the segment being written. The writer calls back once it is sealed.
        shared.writes.post(|writes| writes.seal = Some(indexed.segment));
        return Ok(false);
    };
    // Small frames let commits have their turn in between.
    let frame_len = shared.segment_len / 8;
    if available < live_len + frame_len {
        return Ok(false);
    }

    let mut moves = Vec::new();
    let mut moves_len = 0;
    for (key, place) in find_live(shared, segment, live_len)? {
        if shared.overlay.read().get(&key).is_some() {
            continue;
        }
        moves_len += place.record_len(&key);
        // The checksum travels with the value, so damage stays visible to reads of that one key
        // and does not stop the store from reclaiming space.
        moves.push(Move {
            key,
            value: shared.journal.read_unverified(place)?,
            checksum: place.checksum,
        });
        if moves_len >= frame_len {
            write(shared, std::mem::take(&mut moves))?;
            moves_len = 0;
        }
    }
    write(shared, moves)?;
    Ok(true)
}

/// Tolerating as much garbage as live data means copying at most a byte for each byte freed.
fn tolerated_garbage(live: u64, segment_len: u64, pressure: Pressure) -> u64 {
    let slack = if pressure.is_idle { segment_len.min(IDLE_SLACK) } else { 2 * segment_len };
    if pressure.is_low_on_space { live / 16 + slack.min(segment_len) } else { live + slack }
}

/// Returns the keys whose values lie in `segment`, in the order they lie there.
fn find_live(shared: &Shared, segment: u64, live_len: u64) -> Result<Vec<Entry>, Error> {
    let mut live = Vec::new();
    let mut found_len = 0;
    let scanned = shared.with_index(|index| {
        index.scan(&[], |key, place| {
            if place.at.segment == segment {
                found_len += place.record_len(key);
                live.push((key.into(), place));
            }
            if found_len < live_len { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })
    });
    scanned.inspect_err(|_| shared.chores.post(|chores| chores.index_failed = true))?;
    live.sort_unstable_by_key(|(_, place)| place.at);
    Ok(live)
}

fn write(shared: &Shared, moves: Vec<Move>) -> Result<(), Error> {
    let (written, completer) = Commit::pending();
    shared.writes.post(|writes| {
        if !writes.is_closing {
            writes.moves = Some((moves, completer));
        }
    });
    written.wait()
}

const IDLE_SLACK: u64 = 64 << 10;
