//! The WS-RM policy that the bridge attaches to a binding.

use std::collections::HashMap;
use std::time::Duration;

use soapbridge_soap::addressing;

use crate::endpoint::{Endpoint, Port};
use crate::index::{Index, Node};
use crate::namespaces::{
    ADDRESSING_METADATA, ADDRESSING_POLICY_2004, ADDRESSING_WSDL, POLICY_1_2, POLICY_1_5,
    RM_POLICY_1_0, RM_POLICY_1_1, RM_POLICY_MICROSOFT,
};
use crate::policy::{Alternative, Evaluator};

pub(super) struct Offers<'i, 'a> {
    index: &'i Index<'a>,
    evaluator: Evaluator<'i, 'a>,
    /// By the key of their binding.
    ports: HashMap<(usize, usize), Vec<Port<'a>>>,
    ordered: bool,
    inactivity_ms: Option<u128>,
}

impl<'i, 'a> Offers<'i, 'a> {
    pub(super) fn new(index: &'i Index<'a>, ordered: bool, inactivity: Option<Duration>) -> Self {
        let mut ports: HashMap<_, Vec<_>> = HashMap::new();
        for port in Port::all(index) {
            if let Ok(binding) = port.binding(index) {
                ports.entry(binding.key()).or_default().push(port);
            }
        }
        let inactivity_ms =
            inactivity.map(|time| time.as_millis().clamp(1, LONGEST_WCF_TIMEOUT_MS));
        Self { index, evaluator: Evaluator::new(index), ports, ordered, inactivity_ms }
    }

    /// The policy for `binding`, or `None` if it is not for SOAP.
    ///
    /// It names one version and not a choice, since a client generator takes only one anyway. That
    /// is the target's, so that clients made from either WSDL are alike.
    pub(super) fn policy(&mut self, binding: Node<'a>) -> Option<String> {
        let endpoint = Endpoint::new(None, binding)?;
        let ports = self.ports.remove(&binding.key()).unwrap_or_default();
        let endpoints = ports.into_iter().map(|port| Endpoint { port: Some(port), ..endpoint });
        let target = endpoints.chain([endpoint]).find_map(|endpoint| self.reliable(endpoint));
        Some(match target {
            Some(target) if target.version() == Some(wsrm::Version::V1_0) => {
                self.policy_1_0(target.addressing().unwrap_or_default())
            }
            _ => self.policy_1_1(),
        })
    }

    /// The target's alternative with WS-RM. A policy that cannot be read counts as having none.
    fn reliable(&mut self, endpoint: Endpoint<'a>) -> Option<Alternative> {
        self.evaluator.spend(self.index.attachments.len()).ok()?;
        let subjects = [endpoint.subjects(self.index), endpoint.attachments(self.index)].concat();
        let best = self.evaluator.effective(&subjects).ok()?.choose()?.best;
        best.version().map(|_| best)
    }

    fn policy_1_0(&self, addressing: addressing::Version) -> String {
        let addressing = match addressing {
            addressing::Version::V2004 => ADDRESSING_POLICY_2004,
            addressing::Version::V2005 => ADDRESSING_WSDL,
        };
        let inactivity = self.inactivity_ms.map_or(String::new(), |ms| {
            format!(r#"<wsrmp:InactivityTimeout Milliseconds="{ms}"/>"#)
        });
        format!(
            r#"
    <wsp:Policy xmlns:wsp="{POLICY_1_2}">
      <wsrmp:RMAssertion xmlns:wsrmp="{RM_POLICY_1_0}">{inactivity}</wsrmp:RMAssertion>
      <wsaw:UsingAddressing xmlns:wsaw="{addressing}"/>
    </wsp:Policy>"#
        )
    }

    fn policy_1_1(&self) -> String {
        let in_order = if self.ordered { "<wsrmp:InOrder/>" } else { "" };
        // The standard has no timers. Microsoft's is optional, for clients that do not know it.
        let inactivity = self.inactivity_ms.map_or(String::new(), |ms| {
            format!(
                r#"
      <netrmp:InactivityTimeout xmlns:netrmp="{RM_POLICY_MICROSOFT}"
          Milliseconds="{ms}" wsp:Optional="true"/>"#
            )
        });
        format!(
            r#"
    <wsp:Policy xmlns:wsp="{POLICY_1_5}">
      <wsrmp:RMAssertion xmlns:wsrmp="{RM_POLICY_1_1}">
        <wsp:Policy>
          <wsrmp:DeliveryAssurance>
            <wsp:Policy><wsrmp:ExactlyOnce/>{in_order}</wsp:Policy>
          </wsrmp:DeliveryAssurance>
        </wsp:Policy>
      </wsrmp:RMAssertion>{inactivity}
      <wsam:Addressing xmlns:wsam="{ADDRESSING_METADATA}"><wsp:Policy/></wsam:Addressing>
    </wsp:Policy>"#
        )
    }
}

const LONGEST_WCF_TIMEOUT_MS: u128 = i32::MAX as u128;
