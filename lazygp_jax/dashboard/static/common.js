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

function format(value) {
  if (typeof value !== "number" || Number.isSafeInteger(value)) return String(value ?? "");
  const rounded = Number(value.toPrecision(5));
  return Math.abs(value) < 1e-3 || Math.abs(value) >= 1e7 ? rounded.toExponential() : `${rounded}`;
}

const place = {
  // A file's query cannot be changed, so a report keeps its state after the #.
  read: () => new URLSearchParams((saved ? location.hash : location.search).slice(1)),
  get: (key) => place.read().get(key),
  go(changes) {
    const query = place.read();
    for (const [key, value] of Object.entries(changes)) {
      if (value == null) query.delete(key);
      else query.set(key, value);
    }
    if (`${query}` !== `${place.read()}`) history.pushState(null, "", (saved ? "#" : "?") + query);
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
