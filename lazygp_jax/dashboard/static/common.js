// The page's state, which lives in its URL, and its source of answers.
"use strict";

const $ = (id) => document.getElementById(id);
const saved = $("saved") && JSON.parse($("saved").textContent); // only in a report

// Strings become text nodes, so nothing that a user or a program wrote is ever read as HTML.
function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.filter((child) => child != null));
  return node;
}

// Gives `parent` these children, but keeps every node that is already right. So an update leaves
// the user's selection and focus alone. Children with a `data-key` are matched by it.
function patch(parent, ...children) {
  const wanted = children.filter(Boolean).map((child) => (child instanceof Node ? child : new Text(child)));
  const spare = [...parent.childNodes];
  const kept = wanted.map((node) => {
    const i = spare.findIndex((old) => old.nodeName === node.nodeName && old.dataset?.key === node.dataset?.key);
    if (i < 0) return node;
    const [old] = spare.splice(i, 1);
    if (node instanceof Text) {
      if (old.data !== node.data) old.data = node.data;
      return old;
    }
    for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
    for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
    old.onclick = node.onclick;
    patch(old, ...node.childNodes);
    return old;
  });
  for (const old of spare) old.remove();
  kept.forEach((node, i) => parent.childNodes[i] === node || parent.insertBefore(node, parent.childNodes[i] ?? null));
}

function keyed(key, node) {
  node.dataset.key = key;
  return node;
}

// Resolves once no button is down: a row that moved under a click would lose it.
let released = Promise.resolve();
addEventListener("pointerdown", () => {
  released = new Promise((done) => {
    const ends = new AbortController();
    const end = () => (ends.abort(), setTimeout(done));
    for (const name of ["pointerup", "pointercancel", "contextmenu"]) addEventListener(name, end, { signal: ends.signal, capture: true });
    setTimeout(end, 5000); // a menu can swallow the release
  });
}, true);

function format(value) {
  if (typeof value !== "number" || Number.isSafeInteger(value)) return String(value ?? "");
  const rounded = Number(value.toPrecision(5));
  return Math.abs(value) < 1e-3 || Math.abs(value) >= 1e7 ? rounded.toExponential() : `${rounded}`;
}

const place = {
  // A file's query cannot be changed, so a report keeps its state after the #.
  read: () => new URLSearchParams((saved ? location.hash : location.search).slice(1)),
  get: (key) => place.read().get(key),
  set(changes, how = "replaceState") {
    const query = place.read();
    for (const [key, value] of Object.entries(changes)) {
      if (value == null) query.delete(key);
      else query.set(key, value);
    }
    if (`${query}` !== `${place.read()}`) history[how](null, "", (saved ? "#" : "?") + query);
  },
  go(changes) {
    place.set(changes, "pushState");
    dispatchEvent(new Event("popstate"));
  },
};

async function ask(what, question = {}) {
  if (saved) {
    const { at, since, latest, trial, ...rest } = question;
    return saved[JSON.stringify([what, ...Object.values(rest)])];
  }
  const given = Object.entries(question).filter(([, value]) => value != null && value !== "");
  const response = await fetch(`api/${what}?${new URLSearchParams(given)}`);
  if (response.ok) return response.json();
  const answer = await response.json().catch(() => ({}));
  throw new Error(answer.error ?? `The server failed (${response.status}); see its terminal.`);
}
