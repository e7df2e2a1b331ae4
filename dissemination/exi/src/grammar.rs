//! The built-in element grammars (section 8.4.3), which learn a short code for each event.
//!
//! The first part of an event code counts the learnt events, newest first, then the end of the
//! element if the start tag is over, then an escape to the second part.

use std::collections::HashMap;

use crate::Error;
use crate::bits::{Reader, Writer};
use crate::strings::XSI_TYPE;
use crate::table::{SCANNED, grow_to};

/// The grammars of all element names.
#[derive(Default)]
pub(crate) struct Grammars {
    /// For each name, what its start tag and its content have learnt, oldest first.
    learnt: Vec<[Vec<Event>; 2]>,
    /// The positions in `learnt` after the first [`SCANNED`].
    later: HashMap<(State, Event), usize>,
}

impl Grammars {
    /// Writes the code of `event`. Returns whether it was a wildcard, which a name must follow.
    pub(crate) fn write(&mut self, writer: &mut Writer, state: State, event: Event) -> bool {
        let (learnt, count) = self.first_part(state);
        if state.is_in_content && event == Event::End {
            writer.choice(learnt, count);
            return false;
        }
        if let Some(position) = self.find(state, event) {
            writer.choice(learnt - 1 - position, count);
            return false;
        }
        writer.choice(count - 1, count);
        let code = match event {
            Event::Attribute(_) => Code::AnyAttribute,
            Event::Element(_) => Code::AnyElement,
            Event::Namespace | Event::Text | Event::End => Code::Known(event),
        };
        let codes = state.second_part();
        writer.choice(codes.iter().take_while(|&&other| other != code).count(), codes.len());
        self.learn(state, event);
        code != Code::Known(event)
    }

    /// Reads an event code. After a wildcard, the caller reads the name and calls [`Self::learn`].
    pub(crate) fn read(&mut self, reader: &mut Reader<'_>, state: State) -> Result<Code, Error> {
        let (learnt, count) = self.first_part(state);
        let first = reader.choice(count)?;
        if first < learnt {
            return Ok(Code::Known(self.events(state)[learnt - 1 - first]));
        }
        if first < count - 1 {
            return Ok(Code::Known(Event::End));
        }
        let codes = state.second_part();
        let code = codes[reader.choice(codes.len())?];
        if let Code::Known(event) = code {
            self.learn(state, event);
        }
        Ok(code)
    }

    pub(crate) fn learn(&mut self, state: State, event: Event) {
        // Another encoder may pass over a short code. The standard learns only these just once.
        let is_once = matches!(event, Event::Text | Event::End | Event::Attribute(XSI_TYPE));
        if event == Event::Namespace || (is_once && self.find(state, event).is_some()) {
            return;
        }
        let events = &mut grow_to(&mut self.learnt, state.name)[usize::from(state.is_in_content)];
        if events.len() >= SCANNED {
            self.later.insert((state, event), events.len());
        }
        events.push(event);
    }

    /// How many codes are learnt, and how many the first part has in all.
    fn first_part(&self, state: State) -> (usize, usize) {
        let learnt = self.events(state).len();
        (learnt, learnt + usize::from(state.is_in_content) + 1)
    }

    fn find(&self, state: State, event: Event) -> Option<usize> {
        let early = self.events(state).iter().take(SCANNED).position(|&other| other == event);
        early.or_else(|| self.later.get(&(state, event)).copied())
    }

    fn events(&self, state: State) -> &[Event] {
        self.learnt.get(state.name).map_or(&[], |both| &both[usize::from(state.is_in_content)])
    }
}

/// Where in its grammar an open element is.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct State {
    pub(crate) name: usize,
    /// Whether text or a child has ended the start tag.
    pub(crate) is_in_content: bool,
}

impl State {
    pub(crate) fn start_tag(name: usize) -> Self {
        Self { name, is_in_content: false }
    }

    /// What is left of the standard's productions when only prefixes are preserved.
    fn second_part(self) -> &'static [Code] {
        use Code::{AnyAttribute, AnyElement, Known};
        use Event::{End, Namespace, Text};
        match self.is_in_content {
            false => &[Known(End), AnyAttribute, Known(Namespace), AnyElement, Known(Text)],
            true => &[AnyElement, Known(Text)],
        }
    }
}

/// An event, with the id of its name.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Event {
    Namespace,
    Attribute(usize),
    Element(usize),
    Text,
    End,
}

/// What an event code stands for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Code {
    Known(Event),
    AnyAttribute,
    AnyElement,
}
