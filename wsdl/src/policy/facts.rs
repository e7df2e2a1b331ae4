//! The things that an assertion can say, and which of them the bridge cannot do.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fact {
    Rm10,
    Rm11,
    AtLeastOnce,
    AtMostOnce,
    ExactlyOnce,
    InOrder,
    MakeConnection,
    Addressing2004,
    Addressing2005,
    AnonymousResponses,
    NonAnonymousResponses,
    Duplex,
    Mtom,
    Https,
    ClientCertificate,
    HttpBasic,
    UsernameToken,
    PasswordDigest,
    Timestamp,
    // The rest are what the bridge lacks.
    SequenceStr,
    SequenceTransportSecurity,
    SecureConversation,
    SymmetricBinding,
    AsymmetricBinding,
    Signing,
    Encryption,
    Endorsing,
    IssuedToken,
    X509Token,
    WindowsToken,
    OtherToken,
    NoPassword,
    HttpDigest,
    HttpWindows,
    Transactions,
    BinaryEncoding,
}

/// A set of facts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Facts(u64);

impl Facts {
    pub(crate) const fn of(mut facts: &[Fact]) -> Self {
        let mut bits = 0;
        while let [first, rest @ ..] = facts {
            bits |= 1 << *first as u32;
            facts = rest;
        }
        Self(bits)
    }

    pub(crate) fn has(self, fact: Fact) -> bool {
        self.0 & (1 << fact as u32) != 0
    }

    pub(crate) fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub(crate) fn among(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub(crate) fn count(self) -> u32 {
        self.0.count_ones()
    }

    /// The demands that the bridge cannot meet, in words.
    pub(crate) fn lacking(self) -> impl Iterator<Item = &'static str> {
        // Under a transport binding it is TLS that signs and encrypts.
        let by_tls =
            move |fact| self.has(Fact::Https) && matches!(fact, Fact::Signing | Fact::Encryption);
        LACKING.iter().filter(move |(fact, _)| self.has(*fact) && !by_tls(*fact)).map(|row| row.1)
    }
}

const LACKING: [(Fact, &str); 17] = [
    (Fact::SequenceStr, "sequences that are bound to a security token (SequenceSTR)"),
    (
        Fact::SequenceTransportSecurity,
        "sequences that are bound to a TLS session (SequenceTransportSecurity)",
    ),
    (Fact::SecureConversation, "a WS-SecureConversation session"),
    (Fact::SymmetricBinding, "message security with a shared key (SymmetricBinding)"),
    (Fact::AsymmetricBinding, "message security with key pairs (AsymmetricBinding)"),
    (Fact::Signing, "signed messages"),
    (Fact::Encryption, "encrypted messages"),
    (Fact::Endorsing, "a signature by a supporting token (EndorsingSupportingTokens)"),
    (Fact::IssuedToken, "an issued token (WS-Trust or SAML)"),
    (Fact::X509Token, "an X.509 token in the message"),
    (Fact::WindowsToken, "a Kerberos or SPNEGO token"),
    (Fact::OtherToken, "an RSA, REL or TLS-negotiated token"),
    (Fact::NoPassword, "a UsernameToken without a password"),
    (Fact::HttpDigest, "HTTP Digest authentication"),
    (Fact::HttpWindows, "Windows authentication over HTTP (NTLM or Negotiate)"),
    (Fact::Transactions, "a distributed transaction (WS-AtomicTransaction or OleTx)"),
    (Fact::BinaryEncoding, "WCF's binary encoding"),
];
