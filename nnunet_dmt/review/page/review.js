// The queue, the keys, and all talk with the server. Names only ever become text, never markup.
"use strict";

const $ = selector => document.querySelector(selector);
const TOKEN = new URLSearchParams(location.search).get("token");
const LISTED_AROUND = 60;
const LITTLE_LEFT = 0.05;

const viewer = new Viewer([...document.querySelectorAll(".slice canvas")], $("#around"));
let cases = [], open = null, position = 0, shown = null;
let zoom = 0, greys = null, views = new Map(), lastStep = Promise.resolve();

async function ask(route, question = {}) {
  const body = JSON.stringify({ case: open?.case, version: open?.version, who: $("#who").value, ...question });
  let answer;
  try {
    answer = await fetch(`api/${route}?token=${TOKEN}`, { method: "POST", body });
  } catch {
    throw new Error("The server does not answer, so that was not saved. Start `dmt-cli review` again.");
  }
  if (!answer.ok) throw Object.assign(new Error(await answer.text()), { status: answer.status });
  return route === "view" ? answer.arrayBuffer() : answer.json();
}

function tell(text, isFault = false) {
  Object.assign($("#message"), { textContent: text, hidden: !text, className: isFault ? "fault" : "" });
}

// One step at a time, in the order of the keys.
function inTurn(step) {
  lastStep = lastStep.then(step).catch(async error => {
    if (error.status === 409) await openCase(open.case).catch(() => {});
    tell(error.message, true);
  });
}

function verdictOf(item) {
  const verdicts = new Set(item.edits.map(id => open.decisions[id]?.[0]));
  return verdicts.size > 1 ? (verdicts.has(undefined) ? undefined : "mixed") : [...verdicts][0];
}

async function listCases() {
  const listing = await ask("cases");
  cases = listing.cases;
  document.title = `Review of ${listing.folder}`;
  $("#who").value ||= sessionStorage.getItem("who") ?? listing.reviewer;
  drawCases();
}

function drawCases() {
  $("#cases").replaceChildren(...cases.map(each => {
    const notes = [
      each.status === "flagged" && "flagged",
      each.decided && `${each.decided} decided`,
      each.is_pending && "not published",
    ].filter(Boolean);
    return new Option([JSON.parse(each.case), ...notes].join(" · "), each.case);
  }));
  $("#cases").value = sessionStorage.getItem("case");
}

async function openCase(name) {
  sessionStorage.setItem("case", ($("#cases").value = name));
  [open, shown, views, greys, zoom] = [null, null, new Map(), null, 0];
  tell("");
  drawDecision(`Opening ${JSON.parse(name)}…`);
  try {
    open = await ask("open", { case: name });
  } catch (error) {
    drawDecision(`${JSON.parse(name)} cannot be opened`);
    throw error;
  }
  $("#channel").replaceChildren(...open.channels.map(n => new Option(open.channel_names[n] ?? "colour", n)));
  $("#channel").hidden = open.channels.length < 2;
  $("#pictures").classList.toggle("plane", open.is_plane);
  const corrected = "Its mask was changed in another program. Publish takes that in.";
  tell([...open.reasons, open.is_corrected && corrected].filter(Boolean).join("\n"));
  await goTo(Math.max(open.items.findIndex(item => !verdictOf(item)), 0));
}

function viewOf(item) {
  const question = { item: item.id, zoom, channel: Number($("#channel").value) };
  const key = JSON.stringify(question);
  if (!views.has(key)) {
    const own = views;
    own.set(key, ask("view", question).then(Viewer.decode));
    own.get(key).catch(() => own.delete(key));
    if (own.size > 4) own.delete(own.keys().next().value);
  }
  return views.get(key);
}

async function goTo(index) {
  [position, shown] = [index, null];
  const item = open.items[position];
  drawDecision("Nothing to decide: this case has no edits and no suspects");
  if (!item) return;
  const view = await viewOf(item);
  viewer.show(view, open, greys);
  drawGreys();
  $("#pictures").classList.remove("stale");
  $("#pictures").dataset.item = (shown = item).id;
  const following = open.items[nextOpen()] ?? open.items[position + 1];
  if (following) viewOf(following).catch(() => {});
}

function nextOpen() {
  const later = open.items.findIndex((item, index) => index > position && !verdictOf(item));
  return later >= 0 ? later : open.items.findIndex((item, index) => index < position && !verdictOf(item));
}

function drawDecision(otherwise) {
  const item = open?.items[position];
  $("#pictures").classList.toggle("stale", !shown);
  for (const button of document.querySelectorAll("main button")) button.disabled = !item;
  $("#publish").disabled = !open;
  $("#publish").classList.toggle("pending", Boolean(open?.is_pending));
  $("#title").textContent = item ? `${item.title}: ${item.stake}` : otherwise;
  $("#stake").textContent = item ? describe(item) : "";
  drawQueue();
  if (!item) return;
  for (const verdict of ["accept", "reject", "unsure"]) $(`#${verdict}`).ariaPressed = verdictOf(item) === verdict;
  const [made, unmade] = {
    bridge: ["joined", "apart"],
    wall: ["closed", "open"],
    filling: ["filled", "open"],
    removal: ["removed", "kept"],
    threshold: ["changed", "as predicted"],
    merge: ["one cell", "two cells"],
  }[item.kind];
  [$("#accept small").textContent, $("#reject small").textContent] = [made, unmade];
  $("#apart").hidden = item.edits.length < 2;
  const legend = item.kind === "merge" ? ["", "one region", "the other"] : ["the edit", "at stake", "the rest"];
  document.querySelectorAll("#legend span").forEach((span, index) => {
    span.textContent = legend[index];
    span.previousElementSibling.hidden = !legend[index];
  });
}

function describe(item) {
  const [verdict, who, when] = (item.edits.length < 2 && open.decisions[item.edits[0]]) || [];
  return [
    item.is_made ? "Made by the model." : "A suspect, which is made if you accept it.",
    item.edits.length > 1 ? "The slices show the most doubtful." : item.chance !== null && `Chance that it is right: ${Math.round(100 * item.chance)}%.`,
    item.voxel && `At ${"z, y, x".slice(open.is_plane && item.voxel.length < 3 ? 3 : 0)} = ${item.voxel.join(", ")}.`,
    verdict && `${{ accept: "Accepted", reject: "Rejected", unsure: "Left unsure" }[verdict]} by ${who}, ${when.slice(0, 16).replace("T", " ")}.`,
  ].filter(Boolean).join(" ");
}

function drawQueue() {
  const items = open?.items ?? [];
  const first = Math.max(position - LISTED_AROUND, 0);
  $("#queue").replaceChildren(...items.slice(first, position + LISTED_AROUND).map((item, offset) => {
    const [row, stake] = [document.createElement("li"), document.createElement("span")];
    stake.textContent = item.stake;
    row.append(item.title, stake);
    row.className = verdictOf(item) ?? "";
    row.ariaCurrent = first + offset === position ? "true" : null;
    row.onclick = () => inTurn(() => goTo(first + offset));
    return row;
  }));
  const current = $("#queue [aria-current]");
  if (current) $("nav").scrollTop += current.getBoundingClientRect().top - $("nav").getBoundingClientRect().top - 120;

  const weightOf = some => some.reduce((sum, item) => sum + item.weight, 0);
  const waiting = items.filter(item => !verdictOf(item));
  const left = waiting.length ? weightOf(waiting) / (weightOf(items) || 1) : 0;
  $("#progress progress").value = items.length ? 1 - left : 0;
  const rest = waiting.length && left < LITTLE_LEFT ? " The rest hardly matters." : "";
  $("#progress span").textContent = items.length
    ? `${items.length - waiting.length} of ${items.length} decided: ${Math.floor(100 * (1 - left))}% of what is in doubt.${rest}`
    : "";
}

function drawGreys() {
  const { range, window: suggested } = viewer.view, [low, high] = viewer.greys;
  const [least, most] = [Math.min(range[0], low), Math.max(range[1], high)];
  Object.assign($("#level"), { min: least, max: most, value: (low + high) / 2 });
  Object.assign($("#window"), { min: (suggested[1] - suggested[0]) / 50, max: most - least, value: high - low });
  $("#greys").value = `${Number(low.toPrecision(3))} to ${Number(high.toPrecision(3))}`;
}

function noteDecisions({ decisions }, isPending = true) {
  Object.assign(open, { decisions, is_pending: isPending });
  Object.assign(cases.find(each => each.case === open.case) ?? {}, { decided: Object.keys(decisions).length, is_pending: isPending });
  drawCases();
}

// A verdict counts only for what was on the screen when its key was pressed.
function decide(verdict) {
  const [item, ofCase] = [shown, open];
  shown = null;
  if (item) inTurn(async () => {
    if (open !== ofCase) return;
    try {
      noteDecisions(await ask("decide", { verdicts: Object.fromEntries(item.edits.map(id => [id, verdict])) }));
    } catch (error) {
      shown = item;
      throw error;
    }
    const following = nextOpen();
    tell(following < 0 ? "All is decided. Publish writes the result." : "");
    await goTo(following < 0 ? position : following);
  });
}

async function undo() {
  const answer = await ask("undo");
  noteDecisions(answer);
  views = new Map();
  tell("");
  await goTo(Math.max(open.items.findIndex(item => item.edits.includes(answer.undone[0])), 0));
}

async function publish() {
  tell("Publishing…");
  const { output, betti, warnings } = await ask("publish");
  await listCases();
  open.is_pending = cases.find(each => each.case === open.case).is_pending;
  drawDecision($("#title").textContent);
  const counts = Object.entries(betti).map(([name, numbers]) => `${name}: ${numbers.join(", ")}`);
  tell([`Published ${output} and the report. Betti numbers of ${counts.join("; ")}.`, ...warnings].join("\n"));
}

function takeApart() {
  const bulk = open.items[position];
  const one = { ...bulk, weight: bulk.weight / bulk.edits.length, voxel: null, chance: null };
  const singles = bulk.edits.map((id, n) => ({ ...one, id, edits: [id], stake: `number ${n + 1}` }));
  open.items = open.items.flatMap(item => (item === bulk ? singles : item));
  return goTo(position);
}

function step(by) {
  return goTo(Math.min(Math.max(position + by, 0), open.items.length - 1));
}

function zoomBy(by) {
  zoom = Math.min(Math.max(zoom + by, 0), 4);
  return goTo(position);
}

function listen() {
  for (const verdict of ["accept", "reject", "unsure"]) $(`#${verdict}`).onclick = () => decide(verdict);
  const steps = {
    undo, publish,
    apart: takeApart,
    next: () => step(1),
    previous: () => step(-1),
    wider: () => zoomBy(1),
    closer: () => zoomBy(-1),
    reset: () => { [greys, zoom] = [null, 0]; return goTo(position); },
  };
  for (const [name, action] of Object.entries(steps)) $(`#${name}`).onclick = () => inTurn(action);
  $("#overlay").onclick = () => { $("#overlay span").textContent = viewer.nextOverlay(); };
  $("#cases").onchange = ({ target }) => { const name = target.value; shown = null; target.blur(); inTurn(() => openCase(name)); };
  $("#channel").onchange = ({ target }) => { target.blur(); greys = null; inTurn(() => goTo(position)); };
  $("#who").onchange = ({ target }) => { sessionStorage.setItem("who", target.value); target.blur(); };
  $("#level").oninput = $("#window").oninput = () => {
    const [level, half] = [$("#level").valueAsNumber, $("#window").valueAsNumber / 2];
    if (!shown) return;
    viewer.greys = greys = [level - half, level + half];
    viewer.draw();
    $("#greys").value = greys.map(value => Number(value.toPrecision(3))).join(" to ");
  };
  addEventListener("keydown", event => {
    if (event.target === $("#who") || event.target.matches("select") || event.altKey) return;
    const slices = { arrowup: -1, arrowdown: 1 }[event.key.toLowerCase()];
    if (slices && shown && !open.is_plane) {
      event.preventDefault();
      viewer.moveTo({ 0: viewer.at[0] + slices });
    }
    const key = { "=": "+", arrowright: "n", arrowleft: "p" }[event.key.toLowerCase()] ?? event.key.toLowerCase();
    const button = [...document.querySelectorAll("[data-key]")].find(each => each.dataset.key === key);
    if (!button || button.hidden || ((event.ctrlKey || event.metaKey) && key !== "z")) return;
    event.preventDefault();
    event.stopPropagation();
    if (!event.repeat || "np".includes(key)) button.click();
  }, true);
}

inTurn(async () => {
  listen();
  await listCases();
  const last = cases.find(each => each.case === sessionStorage.getItem("case")) ?? cases[0];
  if (last) await openCase(last.case);
});
