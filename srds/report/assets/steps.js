// One message in three steps: how it is made, how it travels, and how each user decodes it.
// `plan` is what page_messages.py makes. Needs elements.js.
"use strict";

const HUES = 6;
const PARTS_LISTED = 5;
const SPLIT_PIECES =
  "Where only part of a piece is listed, the rest travels in other messages. Splitting pieces " +
  "spreads the load over the relays, and evens out the blocks of one XOR.";

// A message's terms, which the page calls blocks, each with a letter and a colour.
function lettered(message) {
  let count = 0;
  return message.sums.map((terms) =>
    terms.map((term) => {
      const place = count++;
      const letter = String.fromCharCode(65 + (place % 26)) + (Math.floor(place / 26) || "");
      return { ...term, letter, hue: `hue-${place % HUES}` };
    }),
  );
}

function badge(block) {
  return html("span", { class: `letter ${block.hue}` }, block.letter);
}

function xorOf(blocks) {
  return html("span", {}, blocks.map((block, place) => [place > 0 && " ⊕ ", badge(block)]));
}

function named(names, numbers) {
  return listed(numbers.map((number) => names[number]));
}

function sized({ fraction, bytes }) {
  return `(${fraction} of a file, ${bytes})`;
}

function steps(plan, message) {
  const sums = lettered(message);
  const blocks = sums.flat();
  const longest = Math.max(...blocks.map((block) => block.length.files));
  const receivers = sums.flatMap((sum) =>
    sum.flatMap((block) => block.users.map((user) => receiver(plan, message, sum, block, user))),
  );
  const split = blocks.some((block) => block.parts.some((p) => p.share !== "1" && !p.coded));
  const cancels = sums.some((sum) => sum.length > 1);
  return [
    html("h3", {}, `1. ${making(plan, message, sums)}`),
    blocks.map((block) => blockCard(plan, block, longest)),
    split && html("p", { class: "hint" }, SPLIT_PIECES),
    html("h3", {}, `2. ${named(plan.relays, message.relays)} ${forwarding(message)}`),
    html("p", {}, travelling(plan, message, sums)),
    html("h3", {}, cancels ? "3. Each user cancels what it has cached" : "3. Nothing to cancel"),
    receivers,
    html("h3", {}, "4. What the messages add up to"),
    html("p", {}, total(plan, message.relays[0])),
  ];
}

function fromServer(message) {
  return message.kind !== "stored" && message.kind !== "upload";
}

function total(plan, relay) {
  const lengths = plan.messages
    .filter((message) => fromServer(message) && message.relays.includes(relay))
    .map((message) => message.length.fraction);
  const { coded, routing } = plan.loads[relay];
  const terms = lengths.length > 1 && lengths.length <= PARTS_LISTED;
  return (
    `The server's link to ${plan.relays[relay]} carries ${counted(lengths.length, "message")}: ` +
    `${terms ? `${lengths.join(" + ")} = ` : ""}${coded} of a file. With uncoded routing, where ` +
    `each user is sent what it lacks separately, the load would be ${routing}.`
  );
}

function making(plan, message, sums) {
  const count = sums.flat().length;
  if (message.kind === "stored") return "The relay reads one block from its own cache";
  if (message.kind === "upload") {
    const work = count === 1 ? "reads one block" : `XORs ${count} blocks`;
    return `${plan.users[message.source]} ${work} from its own cache`;
  }
  if (count === 1) return "The server reads one block, and XORs it with nothing";
  if (sums.length === 1) return `The server XORs ${count} blocks`;
  return `The server makes ${sums.length} XORs of ${count} blocks`;
}

function forwarding(message) {
  if (message.kind === "stored") return "sends it";
  return message.relays.length === 1 ? "forwards it" : "each forward a share";
}

function travelling(plan, message, sums) {
  const users = named(plan.users, Object.keys(message.takes));
  const size = sized(message.length);
  const all = sums.map((sum, place) => [place > 0 && ", ", xorOf(sum)]);
  switch (message.kind) {
    case "stored":
      return [all, ` ${size} goes to ${users}. The server's links carry none of it.`];
    case "upload":
      return [
        all,
        ` ${size} crosses the uplink of ${plan.users[message.source]} once, and goes on to ` +
          `${users}. The server's links carry none of it.`,
      ];
    case "xor":
      return [all, ` ${size} crosses the server's link once, and goes on to ${users}.`];
    case "mds":
      return [
        "The server turns ",
        all,
        ` into one share for each relay ${size} with an MDS code: an erasure code with which ` +
          `the message comes back from any ${counted(message.needed, "share")}. ` +
          "So a user can read it from whichever of these relays it has.",
      ];
    case "reduced":
      return [
        "Some of these users want the same file, so ",
        all,
        ` depend on each other. The server sends only ${message.needed} of them ${size}, and ` +
          "each user gets those that were left out by XORing those that came.",
      ];
    case "linear":
      return [
        "The server multiplies ",
        all,
        ` by chosen factors and adds them up, into one share for each relay ${size}. Each user ` +
          "can combine its relays' shares so that the XORs without it drop out, and then solve " +
          "for its own: this is zero forcing.",
      ];
    default:
      return [
        "These users are paired with others that they share no relay with. The server mixes ",
        all,
        ` into one share for each relay ${size}. When a user adds up the shares of its own ` +
          "relays, the other XORs drop out and its own remains: this is interference elimination.",
      ];
  }
}

function blockCard(plan, block, longest) {
  const parts = block.parts.slice(0, PARTS_LISTED).map(({ holders, share, coded }) => {
    const piece = `the ${coded ? "MDS-coded " : ""}piece cached by`;
    const who = holders.length ? named(plan.users, holders) : "no user";
    return html("li", {}, `${share === "1" ? "all" : share} of ${piece} ${who}`);
  });
  const more = block.partCount - parts.length;
  return html(
    "div",
    { class: `block ${block.hue}` },
    badge(block),
    " from ",
    html("b", {}, html("bdi", {}, block.file)),
    `, for ${named(plan.users, block.users)} `,
    html("span", { class: "hint whole" }, sized(block.length)),
    bar(block.length.files / longest),
    html("ul", {}, parts, more > 0 && html("li", {}, `and ${counted(more, "more piece")}`)),
  );
}

function receiver(plan, message, sum, own, user) {
  const others = sum.filter((block) => block !== own);
  const operand = (blocks, note) =>
    html("span", { class: "operand" }, xorOf(blocks), html("small", {}, note));
  const relays = named(plan.relays, message.takes[user]);
  const spread = message.relays.length > 1;
  const asides = [
    others.some((block) => block.length.files > own.length.files) &&
      "Its block is shorter than the message, so it is sent only the start.",
    own.parts.some((part) => part.coded) &&
      "Coded pieces give the file back once the user has enough of them.",
  ].filter(Boolean);
  const cancelled = listed(others.map((block) => `${block.letter} (from ${block.file})`));
  return html(
    "div",
    { class: "receiver" },
    html("b", {}, html("bdi", {}, plan.users[user])),
    spread ? ` joins the shares from ${relays}, and` : "",
    others.length ? ` cancels ${cancelled}.` : ` keeps ${own.letter} as it is.`,
    others.length > 0 &&
      html(
        "div",
        { class: "equation" },
        operand(sum, "received"),
        "⊕",
        operand(others, "from its cache"),
        "=",
        operand([own], "what it lacked"),
      ),
    asides.length > 0 && html("p", { class: "hint" }, asides.join(" ")),
  );
}
