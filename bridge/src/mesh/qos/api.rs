//! What the `qos` commands ask of their daemon.

use std::collections::BTreeMap;

use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use soapbridge_qos::{Expression, Notification, Refusal};
use tokio::time::{Instant, timeout};

use super::{PATIENCE, Qos};
use crate::{admin, lock};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Order {
    /// Answered with whether a rendezvous point has it.
    Publish { service: String, values: Vec<(String, String)> },
    /// Answered likewise.
    Subscribe {
        name: String,
        expression: String,
        services: BTreeMap<String, String>,
        is_durable: bool,
    },
    /// Answered with the next notification, or with none after a while.
    Next { name: String, seen: u64 },
    /// Only forgets what was seen.
    Seen { name: String, seen: u64 },
    /// Answered with whether there was such a subscription.
    Unsubscribe { name: String },
    /// Answered with whether this member provided the service.
    Withdraw { service: String },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Taken {
    pub(crate) number: u64,
    pub(crate) notification: Notification,
}

impl Qos {
    pub(crate) async fn obey(&self, order: Order) -> Result<Value, admin::Refusal> {
        self.carry_out(order).await.map_err(|refusal| {
            let status = if matches!(refusal, Refusal::Invalid(_)) {
                StatusCode::BAD_REQUEST
            } else {
                StatusCode::SERVICE_UNAVAILABLE
            };
            admin::Refusal(status, refusal.to_string())
        })
    }

    async fn carry_out(&self, order: Order) -> Result<Value, Refusal> {
        let scheme = self.member.peek(|member| member.scheme().clone());
        let is_done = match order {
            Order::Publish { service, values } => {
                let values = values.iter().map(|(name, text)| scheme.parse_value(name, text));
                let values: Vec<_> = values.collect::<Result<_, _>>().map_err(Refusal::Invalid)?;
                return Ok(json!(
                    self.confirm(|member, now| member.publish(&service, values, now)).await?
                ));
            }
            Order::Subscribe { name, expression, services, is_durable } => {
                let expression = Expression::parse(&expression, &services, &scheme)
                    .map_err(|error| Refusal::Invalid(error.to_string()))?;
                lock(&self.guests).extend((!is_durable).then(|| (name.clone(), Instant::now())));
                return Ok(json!(
                        self.confirm(
                            |member, now| member.subscribe(&name, expression, is_durable, now)
                        )
                        .await?
                    ));
            }
            Order::Next { name, seen } => {
                if !self
                    .member
                    .peek(|member| member.subscriptions().iter().any(|status| status.name == name))
                {
                    return Err(Refusal::Invalid("the subscription has been ended".into()));
                }
                lock(&self.guests).entry(name.clone()).and_modify(|asked| *asked = Instant::now());
                return Ok(json!(timeout(PATIENCE, self.next(&name, seen)).await.ok()));
            }
            Order::Seen { name, seen } => {
                self.member
                    .with(|member, _| lock(&self.inbox).discard(member.shelf(), &name, seen));
                true
            }
            Order::Unsubscribe { name } => self.unsubscribe(&name),
            Order::Withdraw { service } => {
                self.member.with(|member, now| member.withdraw(&service, now))
            }
        };
        self.member.synced().await;
        Ok(json!(is_done))
    }
}
