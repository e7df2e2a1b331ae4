#!/bin/sh
# validate.sh FOLDER: checks the envelopes that the tests recorded there against the official
# schemas, and our own headers in them against docs/extensions.xsd.
set -eu
[ $# -eq 1 ] || { echo "usage: $0 FOLDER" >&2; exit 2; }
root=$(cd "$(dirname "$0")/.." && pwd)

count=$(find "$1" -name '*.xml' | wc -l)
[ "$count" -ge 200 ] || { echo "$0: only $count envelopes were recorded" >&2; exit 1; }
# A device's readings, which only pass through, have types from a schema that is not there.
grep -L 'MetricState' "$1"/*.xml | xargs "$root/../shared/schemas/validate"

for message in wse:Subscribe wse:SubscribeResponse wse:SubscriptionEnd wsd:Hello wsd:ProbeMatches; do
  grep -q "<${message}[ >]" "$1"/*.xml || { echo "$0: no $message was recorded" >&2; exit 1; }
done
for header in Catenation Recovery Reliable; do
  files=$(grep -l "<sb:$header " "$1"/*.xml) || { echo "$0: no $header was recorded" >&2; exit 1; }
  echo "$files" | while read -r file; do
    xmllint --xpath "(//*[name() = 'sb:$header'])[1]" "$file" |
      xmllint --quiet --noout --schema "$root/docs/extensions.xsd" - || { echo "in $file" >&2; exit 1; }
  done
done
echo "$count envelopes are valid"
