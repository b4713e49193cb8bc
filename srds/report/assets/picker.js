// The list of messages, and the route and the caches of the one picked.
// Needs elements.js, drawing.js and steps.js.
"use strict";

function startPicker(plan, nodes, links) {
  document.getElementById("picker").hidden = false;
  document.getElementById("caveat").hidden = !plan.caveat;
  fill("caveat", plan.caveat);
  fill("choice-hint", choiceHint(plan));
  const route = new Drawing(document.getElementById("route"));

  function pick(number) {
    const message = plan.messages[number];
    fill("choices", choices(plan, number));
    fill("steps", steps(plan, message));
    if (plan.pieces.length) fill("caches", caches(plan, message));
    route.show(...routeOf(plan, message, nodes, links));
  }

  document.getElementById("choices").addEventListener("click", (event) => {
    const button = event.target.closest("button");
    if (button) pick(Number(button.value));
  });
  // The idea shows best in a message that has something to cancel.
  pick(Math.max(0, plan.messages.findIndex((message) => message.sums[0].length > 1)));
}

function choiceHint(plan) {
  const numbered = plan.users.every((name, user) => name === `user-${user + 1}`);
  const key = plan.users.map((name, user) => `${user + 1} is ${name}`).join(", ");
  return (
    `The round has ${counted(plan.messages.length, "message")}. Each is listed by its relay ` +
    `and the numbers of the users who receive it${numbered ? "" : `: ${key}`}.`
  );
}

function choices(plan, picked) {
  const groups = Array.from({ length: plan.relays.length + 1 }, () => []);
  plan.messages.forEach((message, number) => {
    const users = (term) => term.users.map((user) => user + 1).join(",");
    const xors = message.sums.map((terms) => terms.map(users).join(" ⊕ "));
    const sums = xors.length > PARTS_LISTED ? `${xors[0]} | … | ${xors.at(-1)}` : xors.join(" | ");
    const upload = ` · from ${message.source + 1}`;
    const kinds = { stored: " · stored", mds: " · MDS", xor: "", upload };
    const kind = kinds[message.kind] ?? " · mixed";
    const button = html("button", { value: number, "aria-pressed": number === picked }, sums, kind);
    groups[message.relays.length > 1 ? plan.relays.length : message.relays[0]].push(button);
  });
  return [...groups.entries()]
    .filter(([, buttons]) => buttons.length)
    .map(([relay, buttons]) => [
      html("span", { class: "hint" }, plan.relays[relay] ?? "several relays"),
      html("div", { class: "choices" }, buttons),
    ]);
}

// The run's drawing, with this message's links lit and its letters on the nodes.
function routeOf(plan, message, nodes, links) {
  const sums = lettered(message);
  const xors = sums.map((sum) => sum.map((block) => block.letter).join(" ⊕ "));
  const sent = xors.length > PARTS_LISTED ? `${xors.length} XORs` : xors.join(", ");
  const captions = new Map([["server", fromServer(message) ? sent : "idle"]]);
  const lit = new Set();
  for (const relay of message.relays) {
    captions.set(plan.relays[relay], message.relays.length > 1 ? "one share" : sent);
    if (fromServer(message)) lit.add(`server/${plan.relays[relay]}`);
    if (message.kind === "upload") {
      captions.set(plan.users[message.source], `sends ${sent}`);
      lit.add(`${plan.relays[relay]}/${plan.users[message.source]}`);
    }
  }
  for (const block of sums.flat()) {
    for (const user of block.users) {
      const more = sums.flat().filter((other) => other.users.includes(user)).length - 1;
      captions.set(plan.users[user], `gets ${block.letter}${more ? ` and ${more} more` : ""}`);
      message.takes[user].forEach((relay) => lit.add(`${plan.relays[relay]}/${plan.users[user]}`));
    }
  }
  return [
    nodes.map(({ name, role }) => ({ name, role, caption: captions.get(name) ?? "\u00a0" })),
    links.map(({ from, to }) => {
      const used = lit.has(`${from}/${to}`);
      return { from, to, weight: Number(used), lit: used, title: `${from} → ${to}` };
    }),
  ];
}

// Users against the pieces of a file, with the pieces of this message marked.
function caches(plan, message) {
  const sums = lettered(message);
  const cell = (user, holders) => {
    const own = sums.filter((blocks) => blocks.some((block) => block.users.includes(user)));
    const held = holders.includes(user);
    const block = own.flat().find(
      ({ users, parts }) =>
        users.includes(user) !== held && parts.some((part) => `${part.holders}` === `${holders}`),
    );
    const look = classes(held && "held", block?.hue, block && (held ? "cancelled" : "gained"));
    const title = `the piece cached by ${named(plan.users, holders) || "no user"}`;
    return html("td", { class: look, title }, block?.letter);
  };
  const rows = plan.users.map((name, user) =>
    html("tr", {}, html("th", { title: name }, name), plan.pieces.map((h) => cell(user, h))),
  );
  return [
    html("h3", {}, "Who caches which piece"),
    html(
      "p",
      { class: "hint" },
      "A column is one piece of a file, and a filled cell means that the user caches that piece " +
        "of every file. Coloured cells are what it cancels from this message. " +
        "Dashed cells are what it gains, in whole or in part.",
    ),
    html("div", { class: "scroller" }, html("table", { class: "caches" }, html("tbody", {}, rows))),
  ];
}
