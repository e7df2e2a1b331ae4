// The status page. What the bridge reports may come from a message, so it is only ever set as text.

import { drawMesh } from "./mesh.js";

/** @typedef {import("./mesh.js").Mesh} Mesh */

/**
 * @typedef {object} Route The part of `RouteReport` that is shown.
 * @property {string} name
 * @property {boolean} configured
 * @property {string} listen
 * @property {string} from
 * @property {string} to
 * @property {string} target
 * @property {number} backlog
 * @property {number | null} oldest_seconds
 * @property {number} dead_letters
 * @property {boolean} paused
 * @property {string | null} last_error
 * @property {number | null} next_retry_seconds
 * @property {number} accepted
 * @property {number} delivered
 * @property {string[]} bridges
 */

/**
 * @typedef {object} Letter A `LetterReport`.
 * @property {string} id
 * @property {string} route
 * @property {string} reason
 * @property {string} time
 * @property {string} message_id
 * @property {string | null} action
 * @property {boolean} is_reply
 */

/** @typedef {{time: number, accepted: number, delivered: number, backlog: number}} Sample */
/** @typedef {{time: number, value: number}} Point */
/** @typedef {"good" | "warn" | "bad" | "calm"} Tone */
/** @typedef {{label: string, tone: Tone, isBlocked: boolean}} State */
/** @typedef {{route: Route, samples: Sample[], state: State}} Reading */

const REFRESH_MS = 2000;
const TIMEOUT_MS = 8000;
const NOTICE_MS = 8000;
/** Listing dead letters reads them all, so it waits this long unless their number changes. */
const RELIST_MS = 20_000;
/** Rates are averaged over this many samples. */
const RATE_SAMPLES = 3;
/** A backlog that has not moved for this long is stuck, even without an error. */
const STALL_SECONDS = 30;
const PAGE_SIZE = 20;
/** Laying out many more characters than this would freeze the page. */
const ENVELOPE_LIMIT = 200_000;

/** @satisfies {Record<string, State>} */
const STATES = {
  flowing: { label: "Flowing", tone: "good", isBlocked: false },
  idle: { label: "Idle", tone: "calm", isBlocked: false },
  paused: { label: "Paused", tone: "warn", isBlocked: true },
  failing: { label: "Failing", tone: "bad", isBlocked: true },
  stalled: { label: "Stalled", tone: "bad", isBlocked: true },
  stranded: { label: "Not in the configuration", tone: "bad", isBlocked: true },
};

/** @type {Record<string, string>} */
const PROTOCOLS = {
  soap: "Plain SOAP",
  wsrm: "WS-ReliableMessaging",
  wsreliability: "WS-Reliability",
  eventing: "WS-Eventing",
  gossip: "WS-Gossip",
  proxy: "Proxy",
  qos: "QoS notifications",
};

const letters = { all: /** @type {Letter[]} */ ([]), page: 0, counts: "", listedAt: -Infinity };
let refreshing = Promise.resolve();
let noticeTimer = 0;

// Words and numbers

const whole = new Intl.NumberFormat("en");
const brief = new Intl.NumberFormat("en", { notation: "compact" });

/**
 * @param {number} count
 * @param {string} noun
 */
function counted(count, noun) {
  return `${whole.format(count)} ${noun}${count === 1 ? "" : "s"}`;
}

/** @param {number} seconds */
function duration(seconds) {
  const rounded = Math.round(seconds);
  if (rounded < 120) return `${rounded} s`;
  if (rounded < 7200) return `${Math.floor(rounded / 60)} min`;
  if (rounded < 172_800) return `${Math.floor(rounded / 3600)} h`;
  return `${Math.floor(rounded / 86_400)} days`;
}

/**
 * Local time, as 2030-01-31 23:59:59.
 * @param {Date} date
 */
function timestamp(date) {
  return date.toLocaleString("sv");
}

/** @param {unknown} error */
function explain(error) {
  return error instanceof Error ? error.message : String(error);
}

// The document is changed in place, which keeps selection, focus and scroll positions.

/**
 * @param {string} selector
 * @param {ParentNode} root
 */
function find(selector, root = document) {
  return /** @type {HTMLElement} */ (root.querySelector(selector));
}

/**
 * Sets the text of the elements that the keys select.
 * @param {ParentNode} root
 * @param {Record<string, string>} texts
 */
function fill(root, texts) {
  for (const [selector, text] of Object.entries(texts)) {
    const element = find(selector, root);
    if (element.textContent !== text) element.textContent = text;
  }
}

/** @param {string} selector Selects a template. */
function instantiate(selector) {
  const { content } = /** @type {HTMLTemplateElement} */ (find(selector));
  return /** @type {HTMLElement} */ (document.importNode(content, true).firstElementChild);
}

/**
 * Gives `parent` one child for each key, in order, and returns them. Those it has are kept.
 * @param {HTMLElement} parent
 * @param {string[]} keys
 * @param {(key: string) => HTMLElement} create
 */
function reconcile(parent, keys, create) {
  const present = /** @type {NodeListOf<HTMLElement>} */ (
    parent.querySelectorAll(":scope > [data-key]")
  );
  const known = new Map([...present].map((child) => [child.dataset.key ?? "", child]));
  for (const [key, child] of known) if (!keys.includes(key)) child.remove();
  let next = parent.querySelector(":scope > [data-key]");
  return keys.map((key) => {
    const child = known.get(key) ?? create(key);
    child.dataset.key = key;
    if (child === next) next = child.nextElementSibling;
    else parent.insertBefore(child, next);
    return child;
  });
}

/**
 * @param {string} text
 * @param {Tone} tone
 */
function notify(text, tone) {
  find("#notice").dataset.tone = tone;
  fill(document, { "#notice": text });
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => fill(document, { "#notice": "" }), NOTICE_MS);
}

/**
 * Runs `action` on a press, one at a time. The button is never `disabled`, which would drop focus.
 * @param {HTMLElement} button
 * @param {() => Promise<void>} action
 */
function onPress(button, action) {
  button.addEventListener("click", async (event) => {
    // The second half of a double click could land on the row that has moved up.
    if (event.detail > 1 || button.ariaDisabled === "true") return;
    button.ariaDisabled = "true";
    await action().catch((error) =>
      notify(`${button.textContent} failed: ${explain(error)}`, "bad"),
    );
    button.ariaDisabled = "false";
  });
}

// The API

class Unreachable extends Error {}

/**
 * @param {string[]} path
 * @param {string} method
 */
async function request(path, method = "GET") {
  try {
    const response = await fetch(path.map(encodeURIComponent).join("/"), {
      method,
      headers: method === "POST" ? { "Content-Type": "application/json" } : {},
      signal: AbortSignal.timeout(TIMEOUT_MS),
    });
    return { ok: response.ok, text: (await response.text()).trim() || `HTTP ${response.status}` };
  } catch {
    throw new Unreachable("the bridge does not answer");
  }
}

/**
 * @param {string[]} path
 * @param {string} [method]
 */
async function api(path, method) {
  const { ok, text } = await request(["api", ...path], method);
  if (!ok) throw new Error(text);
  return JSON.parse(text);
}

// Charts

/**
 * @param {Sample[]} samples
 * @param {"accepted" | "delivered"} counter
 * @returns {Point[]} Messages a second.
 */
function rates(samples, counter) {
  // A counter falls when its route restarts, or a part of that moves to another bridge.
  const gains = samples
    .slice(1)
    .map((sample, index) => Math.max(0, sample[counter] - samples[index][counter]));
  return samples.slice(1).map(({ time }, index) => {
    const first = Math.max(0, index + 1 - RATE_SAMPLES);
    const gain = gains.slice(first, index + 1).reduce((sum, each) => sum + each);
    const seconds = (time - samples[first].time) / 1000;
    return { time, value: seconds > 0 ? gain / seconds : 0 };
  });
}

/**
 * A round number to end an axis with.
 * @param {number} peak
 */
function ceiling(peak) {
  const unit = 10 ** Math.floor(Math.log10(peak));
  return unit * ([1, 2, 4, 6, 8].find((step) => step * unit >= peak) ?? 10);
}

/**
 * @param {HTMLElement} figure
 * @param {Record<string, Point[]>} series By the class of their shapes.
 * @param {number} minutes How far back the time axis goes.
 * @param {number} leastTop Keeps a trifle from filling the chart.
 */
function drawChart(figure, series, minutes, leastTop) {
  const all = Object.values(series).flat();
  const peak = Math.max(0, ...all.map((point) => point.value));
  const top = ceiling(Math.max(peak, leastTop));
  const now = all.at(-1)?.time ?? 0;
  const x = (/** @type {Point} */ point) => 100 - (100 * (now - point.time)) / (minutes * 60_000);
  for (const [name, points] of Object.entries(series)) {
    const shown = points.filter((point) => x(point) >= 0);
    const line = shown.map((point) => `${x(point)},${100 - (100 * point.value) / top}`).join(" ");
    const area = line && `${x(shown[0])},100 ${line} 100,100`;
    find(`polyline.${name}`, figure).setAttribute("points", line);
    figure.querySelector(`polygon.${name}`)?.setAttribute("points", area);
  }
  fill(figure, { ".top": brief.format(top), ".start": `${minutes} min ago` });
  find("svg", figure).ariaLabel =
    `At most ${brief.format(peak)} in the last ${counted(minutes, "minute")}`;
}

// Routes

/**
 * Whether a counter has moved lately.
 * @param {Route} route
 * @param {Sample[]} samples
 * @param {"accepted" | "delivered"} counter
 * @param {number} seconds
 */
function hasMoved(route, samples, counter, seconds) {
  const since = (samples.at(-1)?.time ?? 0) - seconds * 1000;
  return samples.some((sample) => sample.time >= since && sample[counter] !== route[counter]);
}

/**
 * @param {Route} route
 * @param {Sample[]} samples
 * @returns {State}
 */
function stateOf(route, samples) {
  if (!route.configured) return STATES.stranded;
  if (route.paused) return STATES.paused;
  if (route.last_error !== null) return STATES.failing;
  const isDelivering = hasMoved(route, samples, "delivered", STALL_SECONDS);
  if (!isDelivering && (route.oldest_seconds ?? 0) >= STALL_SECONDS) return STATES.stalled;
  return isDelivering || route.backlog > 0 ? STATES.flowing : STATES.idle;
}

/** @param {Reading} reading */
function troubleOf({ route, state }) {
  if (state === STATES.paused) return "Messages are accepted and stored, but none is sent.";
  if (state === STATES.stalled) {
    return "Nothing is being delivered, yet there is no error. The target may be slow to answer, or a message may be waiting for an earlier one.";
  }
  return route.last_error ?? "";
}

/** @param {Reading} reading */
function retryOf({ route: { next_retry_seconds: seconds }, state }) {
  if (state !== STATES.failing || seconds === null) return "";
  return seconds < 1 ? "Retrying now" : `Next retry in ${duration(seconds)}`;
}

/** @param {Route} route */
function ageOf({ backlog, oldest_seconds: seconds }) {
  if (seconds !== null) return `oldest ${duration(seconds)}`;
  return backlog === 0 ? "empty" : "";
}

/** @param {string} name */
function createRoute(name) {
  const card = instantiate("#route");
  const button = find(".pause", card);
  onPress(button, async () => {
    await api(["routes", name, button.dataset.verb ?? ""], "POST");
    await refresh();
  });
  return card;
}

/**
 * @param {HTMLElement} card
 * @param {Reading} reading
 */
function drawRoute(card, reading) {
  const { route, state } = reading;
  const trouble = troubleOf(reading);
  const verb = route.paused ? "Resume" : "Pause";
  card.dataset.tone = state.tone;
  fill(card, {
    ".name": route.name,
    ".state": state.label,
    ".totals": `${whole.format(route.delivered)} delivered · ${counted(route.dead_letters, "dead letter")}`,
    ".pause": verb,
    ".from": PROTOCOLS[route.from] ?? (route.from || "None"),
    ".listen": route.listen,
    ".waiting": `${whole.format(route.backlog)} waiting`,
    ".age": ageOf(route),
    ".to": PROTOCOLS[route.to] ?? (route.to || "None"),
    ".target": route.target,
    ".bridges": `On ${counted(route.bridges.length, "bridge")}: ${route.bridges.join(", ")}`,
    ".error": trouble,
    ".retry": retryOf(reading),
  });
  const button = find(".pause", card);
  button.dataset.verb = verb.toLowerCase();
  button.ariaLabel = `${verb} ${route.name}`;
  button.hidden = !route.configured || route.to === "proxy";
  find(".bridges", card).hidden = route.bridges.length === 0;
  find(".trouble", card).hidden = !trouble;
  find(".arrow.out", card).classList.toggle("blocked", state.isBlocked);
  drawTraffic(card, reading.samples);
}

/**
 * @param {HTMLElement} card
 * @param {Sample[]} samples
 */
function drawTraffic(card, samples) {
  const accepted = rates(samples, "accepted");
  const delivered = rates(samples, "delivered");
  const stored = samples.map(({ time, backlog }) => ({ time, value: backlog }));
  const span = (samples.at(-1)?.time ?? 0) - (samples[0]?.time ?? 0);
  const minutes = Math.max(1, Math.round(span / 60_000));
  drawChart(find(".throughput", card), { accepted, delivered }, minutes, 1);
  drawChart(find(".backlog", card), { stored }, minutes, 10);
  const [rateIn, rateOut] = [accepted, delivered].map((points) => points.at(-1)?.value ?? 0);
  fill(card, {
    ".rate-in": `${brief.format(rateIn)}/s`,
    ".rate-out": `${brief.format(rateOut)}/s`,
  });
  find(".arrow.in", card).classList.toggle("moving", rateIn > 0);
}

// Dead letters are listed oldest first, so that new ones move no row.

/** @param {string} id */
function createLetter(id) {
  const row = instantiate("#letter");
  onPress(find(".show", row), () => toggleEnvelope(row, id));
  onPress(find(".replay", row), () => replay(row, id));
  return row;
}

/**
 * @param {HTMLElement} row
 * @param {string} id
 */
async function toggleEnvelope(row, id) {
  const opened = find(".opened", row);
  /** @type {string} */
  const envelope = opened.hidden ? (await api(["dead-letters", id])).envelope : "";
  const rest =
    envelope.length > ENVELOPE_LIMIT
      ? `\n\n… For all of it, run: soapbridge dead-letters show ${id}`
      : "";
  opened.hidden = !opened.hidden;
  fill(row, {
    ".envelope": envelope.slice(0, ENVELOPE_LIMIT) + rest,
    ".show": opened.hidden ? "Show" : "Hide",
  });
  find(".show", row).ariaExpanded = String(!opened.hidden);
}

/**
 * @param {HTMLElement} row
 * @param {string} id
 */
async function replay(row, id) {
  await api(["dead-letters", id, "replay"], "POST");
  notify(`${id} is back in its route's backlog.`, "good");
  // The row is about to go. Focus moves to a neighbour, but not to a button that sends anything.
  if (row.contains(document.activeElement)) {
    const neighbour = (row.nextElementSibling ?? row.previousElementSibling)?.querySelector(
      "button",
    );
    (neighbour ?? find("#letters-title")).focus({ preventScroll: true });
  }
  await refresh(true);
}

/**
 * @param {HTMLElement} row
 * @param {Letter} letter
 */
function drawLetter(row, letter) {
  fill(row, {
    time: timestamp(new Date(letter.time)),
    ".id": letter.id,
    ".route-name": letter.route,
    ".message-id": letter.message_id,
    ".action": letter.action ?? "",
    ".reason": letter.reason,
  });
  find("time", row).title = letter.time;
  find(".replay", row).ariaLabel = `Replay ${letter.id}`;
  find(".replay", row).hidden = letter.is_reply;
  find(".reply", row).hidden = !letter.is_reply;
}

/** @param {number} page Counted from zero; the nearest that exists is drawn. */
function drawLetters(page) {
  const total = letters.all.length;
  const last = Math.max(0, Math.ceil(total / PAGE_SIZE) - 1);
  letters.page = Math.max(0, Math.min(page, last));
  const first = letters.page * PAGE_SIZE;
  const shown = letters.all.slice(first, first + PAGE_SIZE);
  const ids = shown.map((letter) => letter.id);
  reconcile(find("#letter-table"), ids, createLetter).forEach((row, index) =>
    drawLetter(row, shown[index]),
  );
  find("#letter-table").hidden = total === 0;
  find("#no-letters").hidden = total > 0;
  find("#pager").hidden = last === 0;
  fill(document, {
    "#range": `${whole.format(first + 1)} to ${whole.format(first + shown.length)} of ${whole.format(total)}`,
  });
  find("#oldest").ariaDisabled = find("#older").ariaDisabled = String(letters.page === 0);
  find("#newest").ariaDisabled = find("#newer").ariaDisabled = String(letters.page === last);
}

/**
 * @param {Route[]} routes
 * @param {boolean} mustList
 */
async function updateLetters(routes, mustList) {
  const counts = routes.map((route) => route.dead_letters).join();
  if (!mustList && counts === letters.counts && performance.now() - letters.listedAt < RELIST_MS)
    return;
  letters.all = await api(["dead-letters"]);
  letters.counts = counts;
  letters.listedAt = performance.now();
  drawLetters(letters.page);
}

// The overall state

/**
 * @param {Tone} tone
 * @param {string} headline
 * @param {string} detail
 */
function announce(tone, headline, detail) {
  find("#overall").dataset.tone = tone;
  fill(document, { "#headline": headline, "#detail": detail });
  document.title = `${headline} · soapbridge`;
}

/**
 * @param {{ok: boolean, text: string}} ready
 * @param {Reading[]} readings
 */
function drawOverall(ready, readings) {
  const blocked = readings.filter(({ state }) => state.isBlocked);
  const stuck = blocked.filter(({ state }) => state !== STATES.paused);
  const dead = readings.reduce((sum, { route }) => sum + route.dead_letters, 0);
  const facts = blocked.map(({ route, state }) => `${route.name} is ${state.label.toLowerCase()}`);
  if (dead > 0) facts.push(`${counted(dead, "dead letter")} to look at`);
  const detail = facts.join(" · ");
  /** @param {Reading[]} some */
  const routesAre = (some) =>
    `${counted(some.length, "route")} ${some.length === 1 ? "is" : "are"}`;
  if (!ready.ok) announce("bad", `Not ready: ${ready.text}`, detail);
  else if (stuck.length > 0) announce("bad", `${routesAre(stuck)} stuck`, detail);
  else if (blocked.length > 0) announce("warn", `${routesAre(blocked)} paused`, detail);
  else if (dead > 0) announce("warn", "Some messages were not delivered", detail);
  else
    announce("good", "Nothing is stuck", `${routesAre(readings)} running, with no dead letters.`);
}

/** @param {unknown} error */
function drawFailure(error) {
  const advice = "Anything below is out of date. This page keeps trying.";
  if (error instanceof Unreachable) announce("bad", "The bridge cannot be reached", advice);
  else announce("bad", `The bridge gives no status: ${explain(error)}`, advice);
  document.body.classList.add("stale");
}

/** @param {boolean} mustList */
async function update(mustList) {
  /** @type {[{ok: boolean, text: string}, Route[], Record<string, Sample[]>, Mesh | null]} */
  const [ready, routes, history, mesh] = await Promise.all([
    request(["ready"]),
    api(["routes"]),
    api(["history"]),
    api(["mesh"]),
  ]);
  const readings = routes.map((route) => {
    const samples = Object.hasOwn(history, route.name) ? history[route.name] : [];
    return { route, samples, state: stateOf(route, samples) };
  });
  const names = routes.map((route) => route.name);
  reconcile(find("#routes"), names, createRoute).forEach((card, index) =>
    drawRoute(card, readings[index]),
  );
  drawOverall(ready, readings);
  drawMesh(mesh);
  fill(document, { "#updated": `Updated ${timestamp(new Date())}` });
  document.body.classList.remove("stale");
  await updateLetters(routes, mustList).catch((error) =>
    notify(`The dead letters cannot be listed: ${explain(error)}`, "bad"),
  );
}

/** Updates take turns, so that an old answer never replaces a newer one. */
function refresh(mustList = false) {
  refreshing = refreshing.then(() => update(mustList)).catch(drawFailure);
  return refreshing;
}

async function poll() {
  await refresh();
  setTimeout(poll, REFRESH_MS);
}

find("#oldest").addEventListener("click", () => drawLetters(0));
find("#older").addEventListener("click", () => drawLetters(letters.page - 1));
find("#newer").addEventListener("click", () => drawLetters(letters.page + 1));
find("#newest").addEventListener("click", () => drawLetters(Infinity));
poll();
