// Plays a logged slot. The picture is a function of the slider's value; playing only moves it.
"use strict";
const data = JSON.parse(document.getElementById("replay-data").textContent);
const [map, slider, button, chooser, toStall, clock, status, remarks] =
  ["map", "time", "play", "slot", "stall", "clock", "status", "remarks"]
    .map(name => document.getElementById("replay-" + name));
const isCrowded = data.names.length > 60;
const radius = isCrowded ? 3.5 : 9;
const SECONDS_TO_PLAY = 20;
const RECENT = 0.02; // the share of the slot for which a new drop stands out
// How far along its last link a dropped message is drawn.
const STOP = { loss: 0.5, queue: 0.2, cut: 0.3, crash: 0.8 };
let slot, points, agents, moving, frame;

function add(parent, tag, attributes = {}, text = "") {
  const element = document.createElementNS(map.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

const pathOf = links => links.map(([a, b]) => `M${points[a]}L${points[b]}`).join("");

function drawMap() {
  const width = map.parentNode.clientWidth;
  const margin = 30;
  const [spanX, spanY] = [0, 1].map(axis => Math.max(...data.positions.map(p => p[axis]), 1e-9));
  const scale = Math.min((width - 2 * margin) / spanX, (isCrowded ? 640 : 420) / spanY);
  const height = Math.round(spanY * scale + 2 * margin);
  const left = (width - spanX * scale) / 2;
  points = data.positions.map(([x, y]) => [left + x * scale, height - margin - y * scale]);
  map.setAttribute("viewBox", `0 0 ${width} ${height}`);
  map.replaceChildren();
  add(map, "path", { class: "links", d: pathOf(data.links) });
  moving = add(map, "g");
  const nodes = points.map(([cx, cy], node) => {
    const circle = add(map, "circle", { class: "router", cx, cy, r: radius / 2.5 });
    add(circle, "title", {}, data.names[node]);
    return circle;
  });
  agents = data.agents.map(node => nodes[node]);
  for (const agent of agents) agent.setAttribute("r", radius);
  if (!isCrowded) drawNames(width);
}

// A name goes on the first side of its node where it hides no node and no other name.
function drawNames(width) {
  const taken = points.map(([x, y]) => [x - radius, y - radius, x + radius, y + radius]);
  data.names.forEach((name, node) => {
    const text = add(map, "text", {}, name.length > 20 ? name.slice(0, 9) + "…" + name.slice(-9) : name);
    const half = text.getComputedTextLength() / 2;
    const [x, y] = points[node];
    const within = Math.min(Math.max(x, half), width - half);
    const above = radius + 8, beside = radius + half + 3;
    for (const [cx, cy] of [[within, y - above], [within, y + above], [x + beside, y], [x - beside, y]]) {
      const box = [cx - half, cy - 6, cx + half, cy + 6];
      const hides = other => box[0] < other[2] && other[0] < box[2] && box[1] < other[3] && other[1] < box[3];
      if (box[0] < 0 || box[2] > width || taken.some(hides)) continue;
      taken.push(box);
      text.setAttribute("x", cx);
      text.setAttribute("y", cy);
      return;
    }
    text.remove();
  });
}

// Where a message is when a share of its time has passed. It keeps to the right of its links.
function placeOf(row, share) {
  const route = data.routes[slot.messages.route[row]];
  const hops = route.length - 1;
  const along = share * (hops - 1 + (STOP[data.causes[slot.messages.cause[row]]] ?? 1));
  const hop = Math.min(Math.floor(along), hops - 1);
  const [x, y] = points[route[hop]];
  const dx = points[route[hop + 1]][0] - x, dy = points[route[hop + 1]][1] - y;
  const aside = radius / 2.5 / (Math.hypot(dx, dy) || 1);
  return [x + (along - hop) * dx - aside * dy, y + (along - hop) * dy + aside * dx];
}

function drawMessages(now) {
  const { start, end, source, target, purpose, round, attempt, cause, route } = slot.messages;
  const nameOf = agent => data.names[data.agents[agent]];
  const drops = new Map(); // by their place
  let underWay = 0, dropped = 0, latestRound = 0;
  moving.replaceChildren();
  if (slot.stall && slot.stall.start <= now && now <= slot.stall.end) {
    add(moving, "path", { class: "stalled", d: pathOf(slot.stall.links) });
  }
  for (let row = 0; row < start.length && start[row] <= now; row++) {
    if (data.purposes[purpose[row]] === "values") latestRound = Math.max(latestRound, round[row]);
    if (now < end[row]) {
      underWay++;
      const [cx, cy] = placeOf(row, (now - start[row]) / (end[row] - start[row]));
      const r = radius / (data.purposes[purpose[row]] === "acknowledgement" ? 3.6 : 2.3);
      const dot = add(moving, "circle", { class: "message", cx, cy, r, fill: data.colours[purpose[row]] });
      add(dot, "title", {}, `${nameOf(source[row])} → ${nameOf(target[row])}: ` +
        `${data.purposes[purpose[row]]}, round ${round[row]}, attempt ${attempt[row]}`);
    } else if (cause[row]) {
      dropped++;
      const key = [data.routes[route[row]].slice(-2), cause[row]].join();
      drops.set(key, { row, count: (drops.get(key)?.count ?? 0) + 1 });
    }
  }
  for (const { row, count } of drops.values()) {
    const [x, y] = placeOf(row, 1);
    const isRecent = now - end[row] <= RECENT * (slot.last - slot.first);
    const arm = radius * (isRecent ? 0.6 : 0.3);
    const d = `M${x - arm} ${y - arm}L${x + arm} ${y + arm}M${x - arm} ${y + arm}L${x + arm} ${y - arm}`;
    const link = data.routes[route[row]].slice(-2).map(node => data.names[node]).join(" → ");
    const cross = add(moving, "path", { class: isRecent ? "drop recent" : "drop", d });
    add(cross, "title", {}, `${link}: ${count} dropped by ${data.causes[cause[row]]}`);
  }
  status.textContent = `latest round ${latestRound} · ${underWay} under way · ${dropped} dropped so far`;
}

function drawAgents(now) {
  const { time, agent, value } = slot.deviations;
  const latest = [];
  for (let row = 0; row < time.length && time[row] <= now; row++) latest[agent[row]] = value[row];
  const [low, high] = data.exponents;
  const running = new Set(agent);
  agents.forEach((circle, at) => {
    const deviation = latest[at];
    let state = running.has(at) ? "no estimate on record yet" : "down by the slot's end";
    circle.setAttribute("class", running.has(at) ? "agent" : "agent down");
    circle.style.fill = "";
    if (deviation !== undefined) {
      const share = Math.min(Math.max((Math.log10(deviation) - low) / (high - low), 0), 1);
      circle.style.fill = data.shades[Math.round(share * (data.shades.length - 1))];
      state = deviation < 1e300 ? `${deviation} ${data.unit} from the reference` : "not finite";
    }
    circle.firstChild.textContent = `${data.names[data.agents[at]]}: ${state}`;
  });
}

function draw() {
  const now = slider.valueAsNumber;
  clock.textContent = `${now.toLocaleString("en", { maximumSignificantDigits: 4 })} ${slot.unit}`;
  slider.setAttribute("aria-valuetext", clock.textContent);
  drawMessages(now);
  drawAgents(now);
}

function pause() {
  frame = cancelAnimationFrame(frame);
  button.textContent = "Play";
}

function play() {
  const from = slider.valueAsNumber < slot.last ? slider.valueAsNumber : slot.first;
  const began = performance.now();
  button.textContent = "Pause";
  frame = requestAnimationFrame(function next() {
    const now = from + (performance.now() - began) / 1000 / SECONDS_TO_PLAY * (slot.last - slot.first);
    slider.value = now;
    draw();
    if (now < Number(slider.max)) frame = requestAnimationFrame(next);
    else pause();
  });
}

function choose() {
  pause();
  slot = data.slots[chooser.selectedIndex];
  const step = Number(`1e${Math.round(Math.log10((slot.last - slot.first || 1) / 1000))}`);
  const inSteps = (time, rounded) => (rounded(time / step) * step).toPrecision(12);
  Object.assign(slider, { step, min: inSteps(slot.first, Math.floor), max: inSteps(slot.last, Math.ceil) });
  slider.value = slider.min;
  toStall.hidden = slot.stall === null;
  remarks.textContent = [...slot.remarks, ...data.remarks].join(" ");
  draw();
}

const toggle = () => frame ? pause() : play();
button.onclick = toggle;
slider.oninput = () => { pause(); draw(); };
slider.onkeydown = event => { if (event.key === " ") { event.preventDefault(); toggle(); } };
toStall.onclick = () => { pause(); slider.value = slot.stall.start + Number(slider.step); draw(); };
chooser.onchange = choose;
onresize = () => { drawMap(); draw(); };
drawMap();
choose();
