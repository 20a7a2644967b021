// One trial's details and output.
"use strict";

async function showDetails(study) {
  const id = place.get("trial");
  const trial = [...study.trials, study.chosen].find((trial) => `${trial?.id}` === id);
  const dialog = $("details");
  if (!trial) return dialog.close();
  if (dialog.trial?.id !== trial.id) [$("output").textContent, dialog.forecast] = ["", null];
  dialog.trial = trial;
  patch($("details-title"), `Trial ${trial.id} `, badge(status(trial)));
  $("revisit").hidden = Boolean(saved);
  $("revisit").onclick = () => place.go({ at: trial.id, view: "model", trial: null });
  showFacts(study, trial, trial.forecast ?? dialog.forecast);
  patch($("traceback"), trial.traceback);
  $("traceback").hidden = !trial.traceback;
  $("output").hidden = !trial.output;
  if (!dialog.open) dialog.showModal();
  if (["stopped", "paused"].includes(trial.state)) {
    const answer = await ask("forecast", { id: trial.id, at: study.chosen?.id });
    if (dialog.trial === trial) showFacts(study, trial, (dialog.forecast = answer?.forecast));
  }
  return showOutput();
}

function showFacts(study, trial, forecast) {
  const reason = silence(trial, study) ?? trial.reason;
  const isResult = trial.feasible != null;
  const kind = trial.state === "complete" ? null : isResult ? "best report" : trial.step ? "last report" : null;
  const title = (name) => (!kind ? name : name === "value" ? kind : `${name}, ${kind}`);
  patch(
    $("facts"),
    reason && element("p", { className: ["stopped", "paused"].includes(trial.state) ? "" : "problem" }, reason),
    element("div", {}, copyButton(trial), definitions(active(study.names, trial).map(([name, value]) => [name, `${value}`]))),
    definitions([
      ...named(study.metrics, trial.metrics).map(([name, value]) => [title(name), `${value}`]),
      ["step", trial.step && [trial.step, trial.total].filter(Boolean).join(" of ")],
      ["cost", format(trial.cost)],
      ["predicted end", trial.state === "complete" ? null : interval(forecast)],
      ["expected before it ran", expectation(trial)],
      ["origin", trial.origin],
      ["proposer", trial.proposer],
      ["started", new Date(1000 * trial.created_at).toLocaleString()],
      ["run time", trial.duration],
      ["job", trial.job],
      ["log", trial.output],
    ]),
  );
}

async function showOutput() {
  const { open, trial } = $("details");
  if (!open || !trial.output) return;
  const answer = await ask("output", { id: trial.id });
  const text = answer ? answer.text || "(no output)" : "(this log is not in the report)";
  const pane = $("output");
  if (trial.id !== $("details").trial.id || text === pane.textContent) return;
  const following = pane.scrollTop + pane.clientHeight >= pane.scrollHeight - 5;
  const before = pane.textContent;
  if (before && text.startsWith(before)) pane.append(text.slice(before.length)); // which keeps a selection
  else pane.textContent = text;
  if (following) pane.scrollTop = pane.scrollHeight;
}

$("close").onclick = $("details").oncancel = () => place.go({ trial: null });
