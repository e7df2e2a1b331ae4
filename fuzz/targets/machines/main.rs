//! The four state machines keep their promises under any order of events and any peer.

#![no_main]

mod destination;
mod owner;
mod queue;
mod receiver;
mod sender;
mod source;
mod values;

use arbitrary::Arbitrary;
use libfuzzer_sys::fuzz_target;

#[derive(Arbitrary, Debug)]
enum Script {
    Source(source::Script),
    Destination(destination::Script),
    Sender(sender::Script),
    Receiver(receiver::Script),
}

fuzz_target!(|script: Script| match script {
    Script::Source(script) => script.run(),
    Script::Destination(script) => script.run(),
    Script::Sender(script) => script.run(),
    Script::Receiver(script) => script.run(),
});
