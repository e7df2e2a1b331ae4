//! Routes that publish how their targets do, and routes that are fed by notifications.

use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use soapbridge_qos::Notification;
use soapbridge_soap::addressing::{self, Headers};
use soapbridge_soap::xml::Escaped;
use soapbridge_soap::{Version, Writer};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::{Gauge, Qos};
use crate::config::Intake;
use crate::config::qos::Measuring;
use crate::daemon::Running;
use crate::lock;

impl Qos {
    pub(in crate::mesh) fn apply(self: &Arc<Self>, routes: &[Arc<Running>]) {
        let (mut tasks, mut names) = (lock(&self.tasks), Vec::new());
        tasks.clear();
        for route in routes {
            if let Intake::Qos(expression) = &route.config.intake {
                let name = format!("{PREFIX}{}", route.config.name());
                if let Err(refusal) = self
                    .member
                    .with(|member, now| member.subscribe(&name, expression.clone(), true, now))
                {
                    tracing::error!(route = route.config.name(), "cannot subscribe: {refusal}");
                }
                tasks.push(AbortOnDropHandle::new(tokio::spawn(
                    self.clone().feed(name.clone(), route.clone()),
                )));
                names.push(name);
            }
            if let Some((measuring, gauge)) =
                route.config.measuring.clone().zip(route.gauge.clone())
            {
                tasks.push(AbortOnDropHandle::new(tokio::spawn(
                    self.clone().publish(measuring, gauge),
                )));
            }
        }
        for status in self.member.peek(|member| member.subscriptions()) {
            if status.name.starts_with(PREFIX) && !names.contains(&status.name) {
                self.unsubscribe(&status.name);
            }
        }
        let measured = Vec::from_iter(
            routes
                .iter()
                .filter_map(|route| Some(route.config.measuring.as_ref()?.service.clone())),
        );
        self.member.with(|member, now| {
            let before: Vec<String> =
                member.shelf().get(MEASURED, &[]).ok().flatten().unwrap_or_default();
            for service in before.iter().filter(|service| !measured.contains(service)) {
                member.withdraw(service, now);
            }
            member.shelf().put(MEASURED, &[], &measured);
        });
    }

    /// The route knows a repeat by its MessageID.
    async fn feed(self: Arc<Self>, name: String, route: Arc<Running>) {
        let mut seen = 0;
        loop {
            let taken = self.next(&name, seen).await;
            match route
                .take(to_request(&taken.notification))
                .await
                .map(|response| response.status())
            {
                Some(status) if status.is_success() => seen = taken.number,
                _ => sleep(Duration::from_secs(1)).await,
            }
        }
    }

    async fn publish(self: Arc<Self>, Measuring { service, every }: Measuring, gauge: Arc<Gauge>) {
        loop {
            sleep(every).await;
            let Some(values) = Some(gauge.read()).filter(|values| !values.is_empty()) else {
                continue;
            };
            if let Err(refusal) =
                self.member.with(|member, now| member.publish(&service, values, now))
            {
                self.wire.warn(format_args!("cannot publish how {service} does: {refusal}"));
            }
        }
    }
}

fn to_request(notification: &Notification) -> Request<Bytes> {
    let route = notification.subscription.trim_start_matches(PREFIX);
    let mut body =
        format!("<qos:Notification xmlns:qos=\"{NAMESPACE}\" subscription=\"{}\">", Escaped(route));
    for (alias, service) in &notification.services {
        let _ = write!(
            body,
            "<qos:Service alias=\"{}\" uri=\"{}\">",
            Escaped(alias),
            Escaped(&service.uri)
        );
        for (name, value) in &service.values {
            let _ = write!(body, "<qos:Value name=\"{}\">{value}</qos:Value>", Escaped(name));
        }
        body += "</qos:Service>";
    }
    let (mut writer, mut headers) = (
        Writer::new(Version::Soap12, body + "</qos:Notification>"),
        Headers::new(addressing::Version::V2005),
    );
    headers.action = Some(format!("{NAMESPACE}/Notification"));
    headers.message_id = Some(notification.id.clone());
    headers.write(&mut writer, false);
    writer.finish().into_request(Default::default())
}

/// Of the names of routes' subscriptions.
const PREFIX: &str = "route:";
const NAMESPACE: &str = "urn:soapbridge:qos:1";
/// The table with the services that routes publish.
const MEASURED: u8 = b'M';
