// Reads the table's filter: words, "phrases", and comparisons such as lr<0.01 or act!=relu.
"use strict";

const TEXT = String.raw`"[^"]*(?:"|$)|'[^']*'`; // a phrase that is still being typed runs to the end
const NAME = String.raw`[^\s<>=!"'][^\s<>=!]*`;
const TERM = new RegExp(String.raw`(${TEXT}|${NAME})\s*(<=|>=|!=|==|<|>|=)\s*(${TEXT}|\S*)|${TEXT}|\S+`, "g");
const ORDERS = { "<": (a, b) => a < b, ">": (a, b) => a > b, "<=": (a, b) => a <= b, ">=": (a, b) => a >= b };
const STATES = ["complete", "running", "silent", "paused", "stopped", "failed", "lost"];

const unquoted = (text) => text.replace(/^"(.*?)"?$|^'(.*)'$/s, "$1$2");
const stateOf = (trial) => (trial.silent_since == null ? trial.state : "silent");
const status = (trial) => (trial.feasible === false ? "infeasible" : stateOf(trial));
const shownIn = (column, trial) => (column.text ?? ((t) => format(column.of(t))))(trial) ?? "";

function hasState(trial, state) {
  return state === "feasible" ? trial.feasible === true : [stateOf(trial), status(trial)].includes(state);
}

function search(text, columns) {
  const wanted = text.toLowerCase();
  return (trial) => columns.some((c) => !c.isFlag && shownIn(c, trial).toLowerCase().includes(wanted));
}

// A number equals both its exact value and the rounded one that the table shows.
function comparison(column, sign, text) {
  const number = text.trim() ? Number(text) : NaN;
  const equals = (trial) => {
    const [value, shown] = [column.of(trial), shownIn(column, trial)];
    if (value == null) return false;
    const isNumber = typeof value === "number" && [value, parseFloat(shown)].includes(number);
    return isNumber || shown.toLowerCase() === text.toLowerCase();
  };
  if (!(sign in ORDERS)) return (trial) => equals(trial) === (sign !== "!=");
  return (trial) => {
    const value = column.of(trial);
    if (equals(trial)) return sign.endsWith("=");
    return typeof value === "number" && ORDERS[sign](value, number);
  };
}

// A test of a trial, and hints on what could not be understood.
function parseFilter(filter, columns) {
  const hints = [];
  const tests = [...filter.matchAll(TERM)].map(([term, left, sign, right]) => {
    if (!sign) {
      const isState = [...STATES, "feasible", "infeasible"].includes(term.toLowerCase());
      return isState ? (trial) => hasState(trial, term.toLowerCase()) : search(unquoted(term), columns);
    }
    const [name, text] = [left, right].map(unquoted);
    const column =
      columns.find((c) => c.name === name) ?? columns.find((c) => c.name.toLowerCase() === name.toLowerCase());
    if (!column) {
      const names = columns.map((c) => c.name).join(", ");
      hints.push(`There is no column “${name}”, so “${term}” is looked for as text. The columns are ${names}.`);
      return search(term, columns);
    }
    if (!right) return () => true; // it is still being typed
    if (sign in ORDERS && Number.isNaN(Number(text))) hints.push(`${sign} needs a number, and “${text}” is not one.`);
    return comparison(column, sign, text);
  });
  return { test: (trial) => tests.every((test) => test(trial)), hints };
}
