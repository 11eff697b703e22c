// The search and the map. Ids reach the page only as text nodes.
"use strict";
(() => {
  const byId = (id) => document.getElementById(id);
  const { starts, zones, pairs, links, uses } = JSON.parse(byId("explorer-data").textContent);
  const MOST_MATCHES = 12;
  const map = byId("map");

  function fill(node, attributes, children) {
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
    node.append(...children);
    return node;
  }
  const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
  const svg = (tag, attributes = {}, ...children) =>
    fill(document.createElementNS(map.namespaceURI, tag), attributes, children);
  const figure = (x) => (x === null ? "–" : x.toLocaleString("en", { maximumFractionDigits: x < 10 ? 2 : x < 100 ? 1 : 0 }));
  const range = (lower, upper) => (lower === null ? "–" : `${figure(lower)} to ${figure(upper)}`);
  const pairName = (k) => pairs.ends[k].map((zone) => zones[zone]).join(" → ");
  const note = (text) => html("p", { class: "reading" }, text);

  function button(text, show, k) {
    const node = html("button", { class: "choice" }, text);
    node.addEventListener("click", () => show(k, true));
    return node;
  }

  function table(headings, rows) {
    const line = (tag, cells) => html("tr", {}, ...cells.map((cell, k) => html(tag, k ? { class: "number" } : {}, cell)));
    return html("table", {}, line("th", headings), ...rows.map((cells) => line("td", cells)));
  }

  // A line in its band over the intervals, with any dots.
  function chart(line, lower, upper, dots, band) {
    const top = Math.max(1e-9, ...line, ...upper, ...dots);
    const x = (k) => 40 + (355 * (k + 0.5)) / starts.length, y = (value) => 110 - (100 * value) / top;
    const step = 355 / starts.length, node = svg("svg", { viewBox: "0 0 400 130", class: "chart", role: "img" });
    upper.forEach((high, k) => high === null || node.append(
      svg("rect", { x: x(k) - step / 2, width: step, y: y(high), height: y(lower[k]) - y(high), class: band })));
    node.append(svg("polyline", { points: line.map((value, k) => `${x(k)},${y(value)}`).join(" ") }));
    line.forEach((value, k) => node.append(svg("circle", { cx: x(k), cy: y(value), r: 1.5, class: "fitted" })));
    dots.forEach((value, k) => value === null || node.append(svg("circle", { cx: x(k), cy: y(value), r: 2.5 })));
    for (const value of [0, top]) node.append(svg("text", { x: 36, y: y(value) + 4, "text-anchor": "end" }, figure(value)));
    for (const k of new Set([0, starts.length - 1])) node.append(svg("text", { x: x(k), y: 126, "text-anchor": "middle" }, starts[k]));
    return node;
  }

  function profile(values, picture, headings, row) {
    if (!values) return [note("Its intervals are left out to keep this page small; the CSV files have them.")];
    const rows = starts.map((start, k) => [start, ...row(values.map((column) => column[k]))]);
    return [...picture(values), html("details", {}, html("summary", {}, "By interval"), table(["From", ...headings], rows))];
  }

  function showLink(k, move) {
    const on = (uses ?? []).filter(([link]) => link === k), counted = k < links.counted;
    const listed = on.reduce((sum, use) => sum + use[2], 0) / Math.max(links.totals[k], 1e-9);
    byId("details").replaceChildren(
      html("h3", {}, `Link ${links.ids[k]}`),
      html("p", {}, `${figure(links.totals[k])} vehicles in the window of an average day. It has ${counted ? "a" : "no"} counter.`),
      ...profile(
        links.profiles[k],
        ([mean, observed, lower, upper]) => [
          chart(mean, lower, upper, observed, "day"),
          note(`Fitted flow per interval, in the band of a new day's count${counted ? ". Dots are the mean counts" : ""}.`)],
        ["Counted", "Fitted", "A new day (90%)"],
        ([mean, observed, lower, upper]) => [figure(observed), figure(mean), range(lower, upper)]),
      ...(on.length ? [
        table(["Pair", "Vehicles", "90% interval"], on.map(([, pair, flow, lower, upper]) =>
          [button(pairName(pair), showPair, pair), figure(flow), range(lower, upper)])),
        note(`These make ${Math.min(Math.round(100 * listed), 100)}% of its flow. pdode select-link lists all its pairs.`),
      ] : [note(uses ? "No pair of this page uses it." : "This result does not hold the pairs on each link.")]));
    highlight([k], move);
  }

  function showPair(k, move) {
    const [mean, lower, upper, sd] = pairs.totals[k], on = (uses ?? []).filter(([, pair]) => pair === k);
    byId("details").replaceChildren(
      html("h3", {}, `Pair ${pairName(k)}`),
      html("p", {}, `${figure(mean)} trips in the window of an average day${lower === null ? "" : ` (90% interval ${range(lower, upper)})`}`
        + `${sd === null ? "" : `, with a day-to-day sd of ${figure(sd)}`}.`),
      ...profile(
        pairs.profiles[k],
        ([means, lows, highs]) => [chart(means, lows, highs, [], "unknown"), note("Mean trips per interval, with any 90% interval.")],
        ["Mean", "90% interval", "Day-to-day sd"],
        ([value, low, high, spread]) => [figure(value), range(low, high), figure(spread)]),
      ...(on.length ? [
        note("It is among the largest pairs on these links, which are marked on the map:"),
        html("p", {}, ...on.slice(0, 30).map(([link]) => button(links.ids[link], showLink, link)))] : []));
    highlight(on.map(([link]) => link), move);
  }

  function search() {
    const text = byId("search").value.trim().toLowerCase();
    const closeness = (id, part) => { id = id.toLowerCase(); return id === part ? 2 : +id.includes(part); };
    const ends = text.split(/\s*(?:->|>|→)\s*|\s+to\s+/), near = (part) => zones.map((zone) => closeness(zone, part));
    const whole = near(text), [from, to] = ends.length === 2 ? ends.map(near) : [[], []];
    const found = !text ? [] : [
      ...links.ids.map((id, k) => [2 * closeness(id, text), showLink, k]),
      ...pairs.ends.map(([o, d], k) => [Math.max(from[o] * to[d] || 0, 1.5 * whole[o], 1.4 * whole[d]), showPair, k]),
    ].filter(([score]) => score).sort((a, b) => b[0] - a[0]);
    const left = pairs.left + links.left ? ` The smallest ${figure(pairs.left)} pairs and ${figure(links.left)} links are not in this page.` : "";
    byId("matches").replaceChildren(
      ...found.slice(0, MOST_MATCHES).map(([, show, k]) => button(show === showLink ? `Link ${links.ids[k]}` : pairName(k), show, k)),
      ...(found.length > MOST_MATCHES ? [note(`And ${figure(found.length - MOST_MATCHES)} more.`)] : []),
      ...(text && !found.length ? [note(`Nothing matches.${left}`)] : []));
  }

  // The map. North is up, so y is negated.
  const drawn = new Map(), busiest = links.totals.reduce((a, b) => Math.max(a, b), 1e-9);
  let view, marked = [], dragged = false;

  function look(x, y, width, height) {
    view = [x, y, width, height];
    map.setAttribute("viewBox", view.join(" "));
  }

  function frame(some, least) {
    const box = [Infinity, Infinity, -Infinity, -Infinity];
    for (const [x1, y1, x2, y2] of some.map((k) => links.places[k])) {
      box.splice(0, 4, Math.min(box[0], x1, x2), Math.min(box[1], -y1, -y2), Math.max(box[2], x1, x2), Math.max(box[3], -y1, -y2));
    }
    const [width, height] = [0, 1].map((k) => 1.1 * Math.max(box[k + 2] - box[k], least));
    look((box[0] + box[2] - width) / 2, (box[1] + box[3] - height) / 2, width, height);
  }

  function highlight(some, move) {
    marked.forEach((k) => drawn.get(k).classList.remove("marked"));
    marked = some.filter((k) => drawn.has(k));
    marked.forEach((k) => { drawn.get(k).classList.add("marked"); map.append(drawn.get(k)); });
    if (move && marked.length && drawn.size > 200) frame(marked, 1500);
  }

  const zoom = (factor) =>
    look(view[0] + (view[2] * (1 - factor)) / 2, view[1] + (view[3] * (1 - factor)) / 2, view[2] * factor, view[3] * factor);

  links.places.forEach(([x1, y1, x2, y2], k) => {
    if ([x1, y1, x2, y2].includes(null)) return;
    const ends = { x1, y1: -y1, x2, y2: -y2 }, width = 1 + 4 * Math.sqrt(links.totals[k] / busiest);
    const node = svg("g", { class: k < links.counted ? "counted" : "" }, svg("title", {}, links.ids[k]),
      svg("line", { ...ends, class: "reach" }), svg("line", { ...ends, "stroke-width": width }));
    node.addEventListener("click", () => dragged || showLink(k, false));
    drawn.set(k, node);
    map.prepend(node);
  });
  map.addEventListener("pointerdown", () => { dragged = false; });
  map.addEventListener("pointermove", ({ buttons, movementX, movementY }) => {
    if (buttons !== 1 || (!dragged && Math.hypot(movementX, movementY) < 2)) return;
    const scale = map.getScreenCTM().a;
    dragged = true;
    look(view[0] - movementX / scale, view[1] - movementY / scale, view[2], view[3]);
  });
  byId("zoom-in").addEventListener("click", () => zoom(0.5));
  byId("zoom-out").addEventListener("click", () => zoom(2));
  byId("search").addEventListener("input", search);
  byId("search").addEventListener("keydown", ({ key }) => key === "Enter" && byId("matches").querySelector("button")?.click());

  frame([...drawn.keys()], 500);
  showLink(0, false);
  byId("no-script").hidden = true;
  byId("explorer").hidden = false;
})();
