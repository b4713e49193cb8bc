// What the dashboard shows of one /status object. Needs elements.js.
"use strict";

const BUSY_BYTES_PER_S = 4096; // Well above what heartbeats alone send.
const LEFT_OUT = "left out as a helper, since it kept uploading wrong bytes";
const HELD = { whole: "all of a file", coded: "a share of a file", none: "nothing" };

function humanBytes(count) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  let unit = 0;
  for (; Math.abs(count) >= 1024 && unit < units.length - 1; unit += 1) count /= 1024;
  return `${count.toFixed(unit ? 1 : 0)} ${units[unit]}`;
}

function rate(bytesPerS) {
  return `${humanBytes(bytesPerS)}/s`;
}

function duration(seconds) {
  return seconds < 1 ? `${Math.ceil(1000 * seconds)} ms` : `${seconds.toFixed(1)} s`;
}

// A figure that the server has not been told yet is not zero.
function known(subject, figure) {
  return subject.reported ? figure : "–";
}

function savedShare({ payload_bytes, routing_bytes }) {
  return routing_bytes ? `${Math.round(100 * (1 - payload_bytes / routing_bytes))}%` : "–";
}

function problemOf(node) {
  return [node.problem, node.left_out && LEFT_OUT].filter(Boolean).join("; ");
}

function health(node, slow) {
  if (!node.healthy) return { state: "down", word: "✕ DOWN" };
  if (problemOf(node)) return { state: "warn", word: "! problem" };
  if (slow.has(node.name)) return { state: "warn", word: "! slow" };
  if (node.ready) return { word: "ready" };
  return { state: "waiting", word: node.role === "server" ? "starting" : "filling" };
}

// The one line that sums up the network: the worst thing that is true.
function verdict(status) {
  const names = (test) => status.nodes.filter(test).map((node) => node.name);
  const dead = names((node) => !node.healthy);
  const cut = downLinks(status)
    .filter((link) => !link.up)
    .map((link) => `${link.from} → ${link.to}`);
  const troubled = status.nodes.find(problemOf);
  const slow = status.slow_users.map((user) => user.name);
  const are = (items) => `${listed(items, 3)} ${items.length > 1 ? "are" : "is"}`;
  if (dead.length || cut.length) return ["bad", `✕ ${are(dead.length ? dead : cut)} down.`];
  if (troubled) return ["warn", `! ${troubled.name}: ${problemOf(troubled)}`];
  if (slow.length) return ["warn", `! ${are(slow)} slow.`];
  if (status.activity) return ["warn", `The server is ${status.activity}.`];
  if (!status.ready) return ["warn", `Filling the caches of ${listed(names((n) => !n.ready), 3)}.`];
  return ["good", "✓ Every node is up, and the caches are full."];
}

function setup(status) {
  const library = `${counted(status.files, "file")}, ${humanBytes(status.library_bytes)}`;
  return `scheme ${status.scheme} · ${status.placement} placement · ${library}`;
}

function figure(label, value, note, attributes = {}) {
  return html("div", attributes, label, html("b", {}, value), note);
}

function tile(label, value, note) {
  return figure(label, value, note, { class: "tile" });
}

// Whether a link leads up, from a user to its relay.
function uploadTest(status) {
  const users = new Set(status.nodes.filter((n) => n.role === "user").map((n) => n.name));
  return (link) => users.has(link.from);
}

function downLinks(status) {
  const isUpload = uploadTest(status);
  return status.links.filter((link) => !isUpload(link));
}

function slowItem({ name, why }) {
  return html("li", { "data-key": name }, html("b", {}, `${name} is slow.`), ` ${why}`);
}

function tiles(status) {
  const up = (role) => {
    const nodes = status.nodes.filter((node) => node.role === role);
    return `${nodes.filter((node) => node.healthy).length} of ${nodes.length}`;
  };
  const own = status.links.filter((link) => link.from === "server");
  const sending = own.reduce((sum, link) => sum + link.bytes_per_s, 0);
  const helpers = new Set(status.links.filter(uploadTest(status)).map((link) => link.from)).size;
  const routing = `${savedShare(status)} of ${humanBytes(status.routing_bytes)}`;
  const overall = (status.served_bytes / status.payload_bytes).toFixed(2);
  const downloads = status.nodes.reduce((sum, node) => sum + node.first_bytes, 0);
  return [
    html(
      "div",
      { class: "tile double" },
      figure(
        "Saved against routing",
        humanBytes(status.saved_bytes),
        status.routing_bytes ? routing : "nothing sent yet",
      ),
      figure(
        "With filling counted",
        humanBytes(status.saved_after_filling_bytes),
        `${humanBytes(status.placement_bytes)} went to caches`,
      ),
    ),
    tile(
      "Users a message",
      status.users_per_message ? status.users_per_message.toFixed(2) : "–",
      status.payload_bytes ? `${overall} since the start` : "nothing sent yet",
    ),
    tile(
      "Recent first byte",
      downloads ? duration(status.first_byte_s) : "–",
      downloads ? `${counted(downloads, "download")} so far` : "no download yet",
    ),
    tile(
      "Sent by the server",
      humanBytes(status.payload_bytes),
      `in ${counted(status.rounds_total, "round")}`,
    ),
    tile(
      "Sent by neighbours",
      humanBytes(status.uploaded_bytes),
      helpers ? `${counted(helpers, "user")} may upload` : "no user may upload",
    ),
    tile("Sending now", rate(sending), "on the server's links"),
    status.nodes.some((node) => node.role === "relay")
      ? tile("Relays up", up("relay"), `and ${up("user")} users`)
      : tile("Users up", up("user"), "each on a link of its own"),
  ];
}

function loneHint({ lone_users }) {
  if (!lone_users.length) return "";
  const who = listed(lone_users, 3);
  return `Coding would save nothing for ${who}: each keeps what it asks for, whatever its tier.`;
}

function cacheTiles(tiers) {
  return [
    tile(
      "Hit rate",
      tiers.requests ? `${Math.round(100 * tiers.hit_rate)}%` : "–",
      tiers.requests ? `of the bytes of ${counted(tiers.requests, "request")}` : "no request yet",
    ),
    tile(
      "Fill to come",
      humanBytes(tiers.fill_bytes_to_come),
      tiers.fill_bytes_to_come ? "still to send to caches" : "no cache is waiting",
    ),
  ];
}

function drawnNode(node, slow) {
  const { state, word } = health(node, slow);
  const files = node.cached_files + node.missing_files;
  const caches = node.cache_bytes > 0 || node.missing_files > 0;
  const held = node.cache_bytes + node.downloads_bytes;
  const caption = (caches || held) && node.healthy ? `${word}, ${humanBytes(held)}` : word;
  return {
    name: node.name,
    role: node.role,
    state,
    caption,
    title: problemOf(node) || caption,
    fill: caches ? node.cached_files / (files || 1) : undefined,
  };
}

function drawnLink(link) {
  const now = link.up ? rate(link.bytes_per_s) : "down";
  const figures = `${humanBytes(link.payload_bytes)} · ${now}`;
  return {
    from: link.from,
    to: link.to,
    weight: link.payload_bytes,
    label: figures,
    title: `${link.from} → ${link.to}: ${figures}`,
    down: !link.up,
    busy: link.bytes_per_s > BUSY_BYTES_PER_S,
  };
}

function cell(kind, ...content) {
  return html("td", { class: kind }, content);
}

function nameCell(name) {
  return html("td", { class: "name", title: name }, name);
}

function roundRows(rounds) {
  const none = "None yet. A round starts when a user asks for a file.";
  if (!rounds.length) return html("tr", {}, html("td", { class: "hint prose", colspan: 7 }, none));
  return rounds.map((round) => {
    const wants = Object.entries(round.wants);
    const requests = html(
      "details",
      {},
      html("summary", {}, counted(wants.length, "request")),
      html("ul", { class: "wants" }, wants.map((want) => html("li", {}, want.join(": ")))),
    );
    return html(
      "tr",
      { "data-key": `round ${round.id}` },
      cell("word", `${round.id}`),
      cell(classes("word", round.state === "interrupted" && "warn"), round.state),
      cell("number", humanBytes(round.payload_bytes)),
      cell("number", humanBytes(round.routing_bytes)),
      cell("number", savedShare(round)),
      cell("number", duration(round.planning_s + round.sending_s)),
      cell("prose", requests, round.note && html("p", { class: "warn" }, round.note)),
    );
  });
}

function linkRow(link) {
  return html(
    "tr",
    { "data-key": `${link.from}/${link.to}` }, // A node's name has no slash.
    nameCell(link.from),
    nameCell(link.to),
    link.up ? cell("word", "up") : cell("word bad", "✕ DOWN"),
    cell("number", known(link, humanBytes(link.payload_bytes))),
    cell("number", rate(link.bytes_per_s)),
    cell("number", known(link, humanBytes(link.placement_bytes))),
    cell("number", link.capacity_bytes_per_s ? rate(link.capacity_bytes_per_s) : "–"),
  );
}

function nodeRow(node, slow) {
  const { state, word } = health(node, slow);
  const problem = problemOf(node);
  const files = node.cached_files + node.missing_files;
  return html(
    "tr",
    { "data-key": node.name },
    nameCell(node.name),
    cell(
      classes(problem ? "prose" : "word", { down: "bad", warn: "warn" }[state]),
      problem ? `${word}: ${problem}` : word,
    ),
    cell("number", files ? humanBytes(node.cache_bytes) : "–"),
    cell("number", files ? `${node.cached_files} of ${files}` : "–"),
    cell("number", known(node, `${node.dropped_frames}`)),
  );
}

function tierRow({ tier, files, bytes }) {
  return html(
    "tr",
    { "data-key": tier },
    cell(`word tier-${tier}`, tier),
    cell("word", HELD[tier]),
    cell("number", files.toLocaleString("en")),
    cell("number", humanBytes(bytes)),
  );
}

function fileRow({ name, tier, requests, size }) {
  return html(
    "tr",
    { "data-key": name },
    cell("prose", name),
    cell(`word tier-${tier}`, tier),
    cell("number", requests.toLocaleString("en")),
    cell("number", humanBytes(size)),
  );
}
