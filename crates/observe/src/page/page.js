"use strict";

// Each look has every Sentinel try every server, so the page rests between two.
const REST_MS = 2000;
// A little longer than the port itself waits for a survey.
const PATIENCE_MS = 20000;
// More replicas than this are too narrow side by side.
const MAX_SPREAD = 4;

// Strings become text nodes. Nothing on this page is ever parsed as markup.
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children.flat().filter(Boolean));
  return made;
}

const sentence = (text) => text[0].toUpperCase() + text.slice(1);
const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
const bullets = (entries) => element("ul", "", entries.map((entry) => element("li", "", entry)));
const state = (tone, text) => element("div", `state ${tone}`, text);

function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(bytes || 1) / 10));
  return power ? `${(bytes / 1024 ** power).toFixed(1)} ${" kMGT"[power]}B` : count(bytes, "byte");
}

function duration(ms) {
  if (ms < 1000) return `${ms} ms`;
  return ms < 120000 ? `${(ms / 1000).toFixed(1)} s` : `${Math.round(ms / 60000)} min`;
}

function failure(node) {
  return node.down ? state("bad", `Down: ${node.error}`) : state("warn", `Not seen: ${node.error}`);
}

function link(server) {
  if (server.loading) return state("warn", "Loading its data");
  if (server.role === "primary") return null;
  if (server.sync_read_bytes !== null) return state("warn", `Syncing, ${size(server.sync_read_bytes)} so far`);
  if (server.link !== "up") return state("bad", "Link down");
  return state("good", server.lag_bytes === null ? "Link up" : `Link up, ${size(server.lag_bytes)} behind`);
}

function quorum(server) {
  if (!server.quorum_status) return null;
  const tone = { leading: "good", following: "good", stalled: "bad", fenced: "bad" }[server.quorum_status];
  return state(tone ?? "warn", sentence([server.quorum_role, server.quorum_status].filter(Boolean).join(", ")));
}

function serverCard(server, place) {
  const address = element("div", "address", server.address);
  if (server.error) {
    return element("div", server.down ? "card bad" : "card", element("div", "role", place), address, failure(server));
  }
  const facts = [server.software, count(server.keys, "key")];
  if (![null, 100].includes(server.priority)) facts.push(`priority ${server.priority}`);
  return element(
    "div",
    `card ${server.role === "primary" ? "primary" : "replica"}`,
    element("div", "role", server.role),
    address,
    element("div", "soft", facts.join(" · ")),
    link(server),
    quorum(server),
    server.trouble && state("bad", sentence(server.trouble)),
    server.set_aside > 0 && state("warn", `${count(server.set_aside, "folder")} set aside`),
  );
}

function serverTree(server, place) {
  const replicas = server.replicas.map((replica) => serverTree(replica, "replica"));
  return element("div", "node", serverCard(server, place), replicas.length > 0 && element("div", "replicas", replicas));
}

function sentinelState(sentinel, group) {
  if (sentinel.error) return failure(sentinel);
  if (sentinel.primary !== group.primary.address) return state("warn", `Names ${sentinel.primary}`);
  return sentinel.obstacle ? state("warn", sentence(sentinel.obstacle)) : state("good", "Ready");
}

function sentinels(group) {
  const card = (sentinel) => {
    const address = element("div", "address", sentinel.address);
    return element("div", sentinel.down ? "card bad" : "card", address, sentinelState(sentinel, group));
  };
  return element("div", "sentinels", group.sentinels.map(card));
}

function verdict(group) {
  const succeeds = group.failover_would_succeed;
  return element(
    "div",
    `verdict ${succeeds ? "good" : "bad"}`,
    element("strong", "", `A failover would ${succeeds ? "" : "NOT "}succeed now.`),
    !succeeds && bullets(group.obstacles),
    group.recovery && element("p", "", group.recovery),
    group.durability && element("p", "", `Durability quorum: ${group.durability}.`),
  );
}

function failoverRow(failover) {
  const tone = { promoted: "good", lossy: "bad", pending: "bad" }[failover.outcome] ?? "warn";
  return element(
    "tr",
    "",
    element("td", "figure", new Date(failover.began_unix_ms).toLocaleString()),
    element("td", "figure", duration(failover.duration_ms)),
    element("td", "", sentence(failover.cause_text)),
    element("td", `state ${tone}`, failover.outcome_text),
  );
}

function history(failovers) {
  if (failovers.length === 0) return element("p", "soft", "No Sentinel remembers one.");
  const headings = ["Began", "Took", "Cause", "Outcome"].map((text) => element("th", "", text));
  const head = element("thead", "", element("tr", "", headings));
  return element("table", "", head, element("tbody", "", failovers.map(failoverRow)));
}

function difference({ subject, values }) {
  const sides = values.map(({ value, servers }) => `${value || "none"} on ${servers.join(", ")}`);
  return `${subject}: ${sides.join("; ")}`;
}

function groupSection(group) {
  const titled = (title, content) => [element("h2", "", title), content];
  const list = (title, entries) => entries.length > 0 && titled(title, bullets(entries));
  const layout = group.primary.replicas.length <= MAX_SPREAD ? "picture spread" : "picture";
  const isWatched = group.sentinels.length > 0;
  return element(
    "section",
    "",
    element("h1", "", group.name === null ? "Servers" : `Group ${group.name}`),
    verdict(group),
    element("div", layout, serverTree(group.primary, "primary")),
    isWatched && titled("Sentinels", sentinels(group)),
    list("Warnings", group.warnings),
    list("The servers differ, so a failover may change", group.differences.map(difference)),
    isWatched && titled("Past failovers", history(group.failovers)),
    list("Not verified", group.unverified),
  );
}

async function fetchStatus() {
  const response = await fetch("status", { signal: AbortSignal.timeout(PATIENCE_MS) }).catch(() => {
    throw new Error("It does not answer. Try another member's page.");
  });
  const text = await response.text();
  if (response.ok) return text;
  throw new Error(response.headers.get("Content-Type") === "application/json" ? JSON.parse(text).error : text);
}

const [updated, trouble, groups] = ["updated", "trouble", "groups"].map((id) => document.getElementById(id));
let shown = null;

// It draws only what has changed, since drawing ends a selection.
async function look() {
  try {
    const text = await fetchStatus();
    if (text !== shown) groups.replaceChildren(...JSON.parse(text).groups.map(groupSection));
    shown = text;
    updated.textContent = `As of ${new Date().toLocaleTimeString()}`;
    trouble.hidden = true;
  } catch (error) {
    trouble.textContent = `This node can't show the group now. ${error.message}`;
    trouble.hidden = false;
  }
  groups.classList.toggle("outdated", !trouble.hidden);
}

async function keepLooking() {
  if (!document.hidden || shown === null) await look();
  setTimeout(keepLooking, REST_MS);
}

keepLooking();
