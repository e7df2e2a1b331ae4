use soapbridge_soap::{self as soap, Code};

use crate::{Dialect, Reply, Response};

/// A refusal, with as much of the message's identity as could be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}: {reason}", kind.name())]
pub struct Fault {
    pub(crate) kind: FaultKind,
    pub(crate) reason: String,
    pub(crate) dialect: Dialect,
    pub(crate) group_id: Option<String>,
    pub(crate) number: Option<u64>,
}

impl Fault {
    pub(crate) fn new(kind: FaultKind, reason: impl Into<String>) -> Self {
        Self {
            kind,
            reason: reason.into(),
            dialect: Dialect::Standard,
            group_id: None,
            number: None,
        }
    }

    /// Which fault it is.
    pub fn kind(&self) -> FaultKind {
        self.kind
    }

    /// The header that reports the fault. There is none without a usable `groupId`.
    pub fn to_response(&self) -> Option<Response> {
        let numbers = self.number.map(|number| number..=number);
        let reply = Reply::new(self.group_id.as_ref()?, numbers, Some(self.kind));
        Some(Response::new(self.dialect, vec![reply]))
    }

    /// The SOAP fault that goes with it in an HTTP response.
    pub fn to_soap(&self) -> soap::Fault {
        let code = if self.kind.is_about_format() { Code::Sender } else { Code::Receiver };
        soap::Fault::new(code, self.to_string())
    }
}

/// The ten faults of the standard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FaultKind {
    /// `Request` lacks a child or repeats one.
    InvalidRequest,
    /// `PollRequest` names no messages.
    InvalidPollRequest,
    /// A group's identifier or a number is missing or malformed.
    InvalidMessageId,
    /// `last` or a group timer is malformed, or contradicts the group.
    InvalidMessageParameters,
    /// The reply pattern is unknown, or lacks its `ReplyTo`.
    InvalidReplyPattern,
    /// `ExpiryTime` is malformed.
    InvalidExpiryTime,
    /// The receiver lacks something that was asked for.
    FeatureNotSupported,
    /// The message will never be delivered.
    PermanentProcessingFailure,
    /// The message cannot be taken now. The only fault after which to send it again.
    MessageProcessingFailure,
    /// The receiver delivers no more of the group.
    GroupAborted,
}

impl FaultKind {
    /// All ten.
    pub const ALL: [Self; 10] = [
        Self::InvalidRequest,
        Self::InvalidPollRequest,
        Self::InvalidMessageId,
        Self::InvalidMessageParameters,
        Self::InvalidReplyPattern,
        Self::InvalidExpiryTime,
        Self::FeatureNotSupported,
        Self::PermanentProcessingFailure,
        Self::MessageProcessingFailure,
        Self::GroupAborted,
    ];

    /// The local name on the wire.
    pub fn name(self) -> &'static str {
        match self {
            Self::InvalidRequest => "InvalidRequest",
            Self::InvalidPollRequest => "InvalidPollRequest",
            Self::InvalidMessageId => "InvalidMessageId",
            Self::InvalidMessageParameters => "InvalidMessageParameters",
            Self::InvalidReplyPattern => "InvalidReplyPattern",
            Self::InvalidExpiryTime => "InvalidExpiryTime",
            Self::FeatureNotSupported => "FeatureNotSupported",
            Self::PermanentProcessingFailure => "PermanentProcessingFailure",
            Self::MessageProcessingFailure => "MessageProcessingFailure",
            Self::GroupAborted => "GroupAborted",
        }
    }

    fn is_about_format(self) -> bool {
        self.name().starts_with("Invalid")
    }
}
