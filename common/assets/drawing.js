// The network as server, relays and users, for both pages. Needs elements.js.
//
// A node is {name, role, caption, title?, state?, fill?}: `state` is "good", "waiting", "warn" or
// "down", and `fill` is from 0 to 1.
// A link is {from, to, weight, title, label?, down?, busy?, lit?}. If any link is lit, the rest
// of the drawing fades. Only the server's links have room for a label.
"use strict";

const ROLES = ["server", "relay", "user"];
const NODE_WIDTH_PX = 104;
const MAX_WIRED_USERS = 12;

class Drawing {
  // The name of the node that the reader has picked, or null.
  selected = null;
  #root;
  #wires = svg("svg", { class: "wires", "aria-hidden": "true" });
  #tiers = ROLES.map((role) => html("div", { class: `tier ${role}` }));
  #hint = html("p", { class: "hint" });
  #selectable;
  #nodes = [];
  #links = [];

  // Without `onSelect`, nodes cannot be picked.
  constructor(container, onSelect) {
    this.#root = html("div", { class: "drawing" }, this.#wires, this.#tiers);
    this.#selectable = Boolean(onSelect);
    container.append(this.#root, this.#hint);
    this.#root.addEventListener("click", (event) => {
      if (!onSelect) return;
      const name = event.target.closest(".node")?.dataset.name ?? null;
      this.selected = name === this.selected ? null : name;
      this.#draw();
      onSelect(this.selected);
    });
    // A frame later, because a new layout changes the size that is being observed.
    new ResizeObserver(() => requestAnimationFrame(() => this.#draw())).observe(container);
  }

  show(nodes, links) {
    this.#nodes = nodes;
    this.#links = links;
    if (!nodes.some((node) => node.name === this.selected)) this.selected = null;
    this.#draw();
  }

  #draw() {
    const tiers = ROLES.map((role) => this.#nodes.filter((node) => node.role === role));
    const [, relays, users] = tiers;
    const crowded = users.length > MAX_WIRED_USERS;
    const widest = Math.max(relays.length, crowded ? 0 : users.length);
    const sideways = widest * NODE_WIDTH_PX > this.#root.clientWidth;
    this.#root.className = classes("drawing", crowded && "crowded", sideways && "sideways");
    this.#hint.hidden = !crowded;
    this.#hint.textContent ||= "The numbers on a user are its relays.";

    const links = this.#styledLinks();
    const inlets = new Map(this.#nodes.map((node) => [node.name, []]));
    links.forEach((link) => inlets.get(link.to).push(link));
    const lit = new Set(links.filter((link) => link.lit).flatMap((link) => [link.from, link.to]));
    const numbers = crowded ? new Map(relays.map(({ name }, place) => [name, place + 1])) : null;
    tiers.forEach((nodes, tier) => {
      const places = nodes.map((node) => this.#place(node, inlets.get(node.name), lit, numbers));
      patch(this.#tiers[tier], places);
    });
    const wired = crowded ? links.filter((link) => !numbers.has(link.from)) : links;
    this.#drawWires(wired, sideways);
  }

  #styledLinks() {
    const isLit = (link) => link.lit || [link.from, link.to].includes(this.selected);
    const anyLit = this.#links.some(isLit);
    return this.#links.map((link) => {
      const lit = isLit(link);
      const look = link.down ? "down" : link.busy && "busy";
      return { ...link, lit, look: classes(look, lit ? "lit" : anyLit && "dim") };
    });
  }

  #place(node, inlets, lit, numbers) {
    const emphasis = lit.has(node.name) ? "lit" : lit.size > 0 && "dim";
    const number = numbers?.get(node.name);
    const isFedByServer = inlets[0]?.from === "server";
    const hasPorts = numbers && node.role === "user" && !isFedByServer;
    const port = (link) =>
      html(
        "span",
        { class: `port ${link.look}`, title: link.title },
        `${link.down ? "✕" : ""}${numbers.get(link.from)}`,
      );
    const box = html(
      this.#selectable ? "button" : "div",
      {
        class: classes("node", node.role, node.state, emphasis),
        title: `${node.name}: ${node.title ?? node.caption}`,
        "data-name": node.name,
        "aria-pressed": this.#selectable ? node.name === this.selected : undefined,
      },
      html("span", { class: "name" }, number && html("span", { class: "port" }, number), node.name),
      html("span", { class: "caption" }, node.caption),
      hasPorts && html("span", { class: "ports" }, inlets.map(port)),
      node.fill !== undefined && bar(node.fill),
    );
    const label = isFedByServer && inlets[0].label;
    const inlet = label && html("span", { class: "inlet" }, label);
    return html("div", { class: "place", "data-key": node.name }, inlet, box);
  }

  #drawWires(links, sideways) {
    const origin = this.#root.getBoundingClientRect();
    const elements = [...this.#root.querySelectorAll(".node")];
    const boxes = new Map(elements.map((box) => [box.dataset.name, box]));
    const end = (name, leaving) => {
      // From above, a link ends at the node's label.
      const element = sideways ? boxes.get(name) : boxes.get(name).parentElement;
      const { left, top, width, height } = element.getBoundingClientRect();
      const [across, down] = sideways ? [Number(leaving), 0.5] : [0.5, Number(leaving)];
      const point = [left - origin.left + across * width, top - origin.top + down * height];
      return point.map(Math.round);
    };
    const heaviest = links.reduce((most, link) => Math.max(most, link.weight), 0) || 1;
    const wire = (link) =>
      svg(
        "path",
        {
          class: `wire ${link.look}`,
          d: curve(end(link.from, true), end(link.to, false), sideways),
          "stroke-width": (1 + ((sideways ? 1.5 : 2.5) * link.weight) / heaviest).toFixed(1),
        },
        svg("title", {}, link.title),
      );
    patch(this.#wires, links.map(wire));
  }
}

function curve([x1, y1], [x2, y2], sideways) {
  const [dx, dy] = sideways ? [(x2 - x1) * 0.4, 0] : [0, (y2 - y1) * 0.4];
  return `M${x1} ${y1} C${x1 + dx} ${y1 + dy} ${x2 - dx} ${y2 - dy} ${x2} ${y2}`;
}
