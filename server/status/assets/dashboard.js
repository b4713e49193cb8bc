// Polls /status and keeps the page current. Needs elements.js, drawing.js and views.js.
"use strict";

const PERIOD_MS = 1000;
const PATIENCE_MS = 3000;

const main = document.querySelector("main");
const drawing = new Drawing(document.getElementById("network"), showLinks);
let latest = null;
let answeredAt = null;

function showLinks() {
  const name = drawing.selected;
  const links = latest.links.filter((link) => !name || [link.from, link.to].includes(name));
  fill("links-title", name ? `Links of ${name}` : "Links");
  fill("links", links.map(linkRow));
}

function showCaches(tiers) {
  document.getElementById("caches").hidden = !tiers.top.length;
  fill("lone", loneHint(latest));
  fill("cache-tiles", cacheTiles(tiers));
  fill("tiers", tiers.totals.map(tierRow));
  fill("files", tiers.top.map(fileRow));
}

function showHealth(tone, text) {
  document.getElementById("health").className = tone;
  document.title = tone === "bad" ? `${text} · srds dashboard` : "srds dashboard";
  fill("health", text);
}

function show(status) {
  latest = status;
  answeredAt = new Date();
  main.hidden = false;
  main.classList.remove("stale");
  showHealth(...verdict(status));
  fill("setup", setup(status));
  fill("tiles", tiles(status));
  const slow = new Set(status.slow_users.map((user) => user.name));
  document.getElementById("slow").hidden = !slow.size;
  fill("slow-users", status.slow_users.map(slowItem));
  drawing.show(status.nodes.map((node) => drawnNode(node, slow)), downLinks(status).map(drawnLink));
  fill("rounds", roundRows(status.rounds));
  showCaches(status.tiers);
  fill("nodes", status.nodes.map((node) => nodeRow(node, slow)));
  showLinks();
}

function showSilence() {
  const age = answeredAt ? ` These figures are from ${answeredAt.toLocaleTimeString()}.` : "";
  main.classList.add("stale");
  showHealth("bad", `✕ The server is not answering.${age} Still trying.`);
}

async function fetchStatus() {
  // `fetch` refuses an address with a password in it, which the page's own may have.
  const address = new URL("status", location.origin + location.pathname);
  const response = await fetch(address, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

function poll() {
  fetchStatus()
    .then(show, showSilence)
    .finally(() => setTimeout(poll, PERIOD_MS));
}

poll();
