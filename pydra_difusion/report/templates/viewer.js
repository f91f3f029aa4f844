// The viewer of a report. Its data come from report/viewer/contents.py, on the axes of the file.
// A "world" axis is 0, 1 or 2 for right, front and top.

const byId = (id) => document.getElementById(id);
const root = byId("viewer");
const scan = JSON.parse(byId("scan").textContent);
const [RAW, OURS] = [0, 1];
const RESIDUAL_RANGE = 3; // in σ
const COLOUR_GAIN = 1.3;
const FLICKER_MS = 500;
const MOST_KEPT = 32; // unpacked arrays
const volumes = scan.shape[3];
const slices = scan.shape[scan.sliceAxis];
const sliders = ["sagittal", "coronal", "axial"].map(byId);
const planes = [...root.querySelectorAll(".plane")];
const place = { volume: 0, voxel: [0, 0, 0] };

// Reading the data

const count = (piece) => piece.size[0] * piece.size[1] * piece.size[2];

/** The inverse of `pack` in report/viewer/packing.py. */
async function unpack(packed, length) {
  const text = atob(packed.data);
  const stored = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) stored[i] = text.charCodeAt(i);
  const stream = new Response(stored).body.pipeThrough(new DecompressionStream("deflate"));
  const buffer = await new Response(stream).arrayBuffer();
  const [bytes, rest] = [new Int8Array(buffer, 0, length), new DataView(buffer, length)];
  const values = new Float32Array(length);
  for (let i = 0, escapes = 0, steps = 0; i < length; i++) {
    const value = bytes[i] === -128 ? rest.getInt32(4 * escapes++, true) : bytes[i];
    steps = packed.smooth ? steps + value : value;
    values[i] = steps * packed.step;
  }
  return values;
}

const kept = new Map();

function remembered(key, make) {
  const value = kept.get(key) ?? make();
  kept.delete(key); // so that the least recently used comes first
  kept.set(key, value);
  if (kept.size > MOST_KEPT) kept.delete(kept.keys().next().value);
  return value;
}

const unpacked = (packed, length) => remembered(packed, () => unpack(packed, length));

// For each row along the first axis, the first voxel that the page holds and how many follow.
const runs = await unpack(scan.runs, 2 * scan.shape[1] * scan.shape[2]);
const sigma = await unpack(scan.sigma, count(scan.sigma));

/** The index in a piece's box of the point nearest to a voxel, or -1 if the box ends before it. */
function nearest(piece, voxel) {
  let index = 0;
  for (let axis = 2; axis >= 0; axis--) {
    const steps = (voxel[axis] - piece.start[axis]) / piece.stride;
    if (steps < 0 || steps >= piece.size[axis]) return -1;
    index = index * piece.size[axis] + Math.min(Math.round(steps), piece.size[axis] - 1);
  }
  return index;
}

/** How many values a piece holds, and a function from a voxel to its value's index, or -1. */
function layoutOf(piece) {
  const { start, size, stride } = piece;
  return remembered(`${start} ${size} ${stride}`, () => {
    const indices = new Int32Array(count(piece));
    let length = 0;
    for (let k = 0, at = 0; k < size[2]; k++) {
      for (let j = 0; j < size[1]; j++) {
        const row = start[1] + j * stride + (start[2] + k * stride) * scan.shape[1];
        for (let i = 0; i < size[0]; i++) {
          const along = start[0] + i * stride - runs[2 * row];
          indices[at++] = along >= 0 && along < runs[2 * row + 1] ? length++ : -1;
        }
      }
    }
    return { length, indexOf: (voxel) => indices[nearest(piece, voxel)] ?? -1 };
  });
}

/** The pieces of a volume, finest first, each with its place in every arm's list. */
function piecesOf(volume) {
  return [...scan.pieces.entries()].filter(([, piece]) => piece.volume === volume).reverse();
}

/** A function from a voxel to an arm's value there, which is NaN where the page holds none. */
async function imageOf(arm, volume) {
  const layers = await Promise.all(
    piecesOf(volume).map(async ([number, piece]) => {
      const { length, indexOf } = layoutOf(piece);
      const read = (index) => unpacked(scan.arms[index].pieces[number], length);
      return { indexOf, base: await read(OURS), difference: arm === OURS ? null : await read(arm) };
    }),
  );
  return (voxel) => {
    for (const { indexOf, base, difference } of layers) {
      const index = indexOf(voxel);
      if (index >= 0) return base[index] + (difference ? difference[index] : 0);
    }
    return NaN;
  };
}

/** For each row of pictures, a function from a voxel to red, green and blue from 0 to 1. */
async function paintersOf(arm, denoiser, volume) {
  const [image, raw, denoised] = await Promise.all(
    [arm, RAW, denoiser].map((each) => imageOf(each, volume)),
  );
  const { length, indexOf } = layoutOf(scan.colour);
  const colours = scan.arms[arm].colour && (await unpacked(scan.arms[arm].colour, 3 * length));
  const top = scan.tops[volume] / 2 ** byId("brightness").valueAsNumber;
  const noise = (voxel) => sigma[nearest(scan.sigma, voxel)] * scan.levels[volume];
  const grey = (level) => [level, level, level];
  return {
    value: image,
    image: (voxel) => grey(image(voxel) / top),
    residual: (voxel) =>
      grey(0.5 + (raw(voxel) - denoised(voxel)) / noise(voxel) / (2 * RESIDUAL_RANGE)),
    colour(voxel) {
      const index = indexOf(voxel);
      return [0, 1, 2].map((c) => (index < 0 ? 0 : COLOUR_GAIN * colours[c * length + index]));
    },
  };
}

// Geometry

const fileAxis = [0, 1, 2].map((world) => scan.orientation.findIndex(([to]) => to === world));
const sizeAlong = (world) => scan.shape[fileAxis[world]];
const axesOf = (plane) => [0, 1, 2].filter((world) => world !== Number(plane.dataset.axis));
const clamp = (index, size) => Math.max(0, Math.min(size - 1, index));
const percent = (share) => `${100 * share}%`;

/** An index in the file from one that rises along a world axis, or the other way round. */
function turned(world, index) {
  return scan.orientation[fileAxis[world]][1] > 0 ? index : sizeAlong(world) - 1 - index;
}

const position = (world) => turned(world, place.voxel[fileAxis[world]]);

function moveTo(world, index) {
  place.voxel[fileAxis[world]] = turned(world, clamp(index, sizeAlong(world)));
}

function moveOnMap(volume, slice) {
  place.volume = clamp(volume, volumes);
  place.voxel[scan.sliceAxis] = clamp(slice, slices);
}

// Drawing

function drawPlane(plane, painters, wipe) {
  const [across, up] = axesOf(plane);
  const [width, height] = [sizeAlong(across), sizeAlong(up)];
  const [left, right] = painters.map((side) => side[plane.dataset.row]);
  const edge = Math.round(wipe * width);
  const pixels = new ImageData(width, height);
  const voxel = [...place.voxel];
  for (let row = 0, at = 0; row < height; row++) {
    voxel[fileAxis[up]] = turned(up, height - 1 - row);
    for (let column = 0; column < width; column++) {
      voxel[fileAxis[across]] = turned(across, column);
      for (const level of (column < edge ? left : right)(voxel)) pixels.data[at++] = 255 * level;
      pixels.data[at++] = 255;
    }
  }
  plane.querySelector("canvas").getContext("2d").putImageData(pixels, 0, 0);
  Object.assign(plane.querySelector(".cross").style, {
    left: percent((position(across) + 0.5) / width),
    top: percent(1 - (position(up) + 0.5) / height),
  });
  const line = plane.querySelector(".edge");
  line.style.left = percent(edge / width);
  line.hidden = left === right || edge === 0 || edge === width;
}

function drawPanel(arm) {
  const column = { left: percent(place.volume / volumes), width: percent(1 / volumes) };
  for (const cursor of root.querySelectorAll(".cursor")) Object.assign(cursor.style, column);
  Object.assign(root.querySelector("#map .cursor").style, {
    bottom: percent(place.voxel[scan.sliceAxis] / slices),
    height: percent(1 / slices),
  });
  for (const map of root.querySelectorAll("#map img")) map.hidden = Number(map.dataset.arm) !== arm;
  byId("map-arm").textContent = scan.arms[arm].name;
}

function writeCaptions(arms, denoisers, wipe) {
  const named = (pair, name) => {
    const shown = new Set(pair.filter((_, side) => wipe !== side));
    return [...shown].map((arm) => name(scan.arms[arm].name)).join(" | ");
  };
  const { unit } = root.dataset;
  const { stride } = scan.colour;
  const captions = {
    image: `Image: ${named(arms, String)}`,
    residual: `Residual, ±${RESIDUAL_RANGE} ${unit}: ${named(denoisers, (n) => `raw − ${n}`)}`,
    colour: `Colour FA${stride > 1 ? `, one voxel in ${stride}` : ""}: ${named(arms, String)}`,
  };
  for (const [row, text] of Object.entries(captions)) byId(`${row}-caption`)?.replaceChildren(text);
}

function writePlace(arms, painters, removed) {
  const { volume, voxel } = place;
  const slice = voxel[scan.sliceAxis];
  const figure = (value) => Number(value.toPrecision(3));
  const about = [
    scan.bvals && `b = ${scan.bvals[volume]}`,
    scan.noiseLevels?.[volume] && `σ = ${figure(scan.noiseLevels[volume])}`,
    scan.motion && `moved ${scan.motion[volume].toFixed(2)} voxels`,
    scan.backedOff?.[volume] && `backed off by ${Math.round(100 * scan.backedOff[volume])}%`,
  ].filter(Boolean);
  const piece = piecesOf(volume).find(([, each]) => layoutOf(each).indexOf(voxel) >= 0)?.[1];
  const values = arms.map((arm, side) => {
    return `${scan.arms[arm].name} ${figure(painters[side].value(voxel))}`;
  });
  byId("place").textContent = [
    `Volume ${volume}${about.length ? ` (${about.join(", ")})` : ""}.`,
    scan.hasTissue[slice]
      ? `Slice ${slice} lost ${removed[volume * slices + slice].toFixed(2)} ${root.dataset.unit}.`
      : `Slice ${slice} has no tissue.`,
    `Voxel ${voxel.join(", ")}: ${piece ? `about ${values.join(", ")}` : "outside the head, and left out"}.`,
    piece?.stride > 1 ? `Thinned here to one voxel in ${piece.stride}.` : "",
  ].join(" ");
}

let newest = 0;

async function draw() {
  const turn = ++newest;
  root.ariaBusy = "true";
  byId("volume").value = place.volume;
  sliders.forEach((slider, world) => (slider.value = place.voxel[fileAxis[world]]));
  const arms = ["left", "right"].map((side) => byId(side).selectedIndex);
  // The raw scan has no residual, so its side shows that of the other.
  const denoisers = arms.map((arm, side) => arm || arms[1 - side] || OURS);
  const painters = await Promise.all(
    arms.map((arm, side) => paintersOf(arm, denoisers[side], place.volume)),
  );
  const removed = await unpacked(scan.arms[denoisers[1]].removed, volumes * slices);
  if (turn !== newest) return;
  if (denoisers[0] === denoisers[1]) painters[0].residual = painters[1].residual;
  const wipe = byId("wipe").valueAsNumber / 100;
  for (const plane of planes) drawPlane(plane, painters, wipe);
  drawPanel(denoisers[1]);
  writeCaptions(arms, denoisers, wipe);
  writePlace(arms, painters, removed);
  root.classList.add("running");
  root.ariaBusy = "false";
}

// Controls

function goToWorst() {
  place.volume = scan.worst.volume;
  place.voxel = [...scan.worst.voxel];
}

function flip() {
  byId("wipe").value = byId("wipe").valueAsNumber > 0 ? 0 : 100;
}

let timer;

function setFlicker(on) {
  clearInterval(timer);
  byId("flicker").checked = on;
  if (on) timer = setInterval(redrawing(flip), FLICKER_MS);
}

function redrawing(action) {
  return (event) => {
    action(event);
    draw();
  };
}

/** Call `action` with the pointer's place in an element, from 0 to 1 rightwards and upwards. */
function onPointer(element, action) {
  const follow = redrawing((event) => {
    const box = element.getBoundingClientRect();
    action((event.clientX - box.left) / box.width, (box.bottom - event.clientY) / box.height);
  });
  element.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    element.setPointerCapture(event.pointerId);
    follow(event);
  });
  element.addEventListener("pointermove", (event) => {
    if (element.hasPointerCapture(event.pointerId)) follow(event);
  });
}

function onKeys(element, actions) {
  element.addEventListener("keydown", (event) => {
    const action = actions[event.key] ?? actions[event.key.toLowerCase()];
    if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.target.matches("select")) return; // where a letter picks an arm
    event.preventDefault();
    redrawing(action)();
  });
}

function arrows(step) {
  return {
    ArrowLeft: () => step(-1, 0),
    ArrowRight: () => step(1, 0),
    ArrowDown: () => step(0, -1),
    ArrowUp: () => step(0, 1),
  };
}

for (const plane of planes) {
  const [across, up] = axesOf(plane);
  const through = Number(plane.dataset.axis);
  const [width, height] = [sizeAlong(across), sizeAlong(up)];
  const ratio = (width * scan.voxelSize[across]) / (height * scan.voxelSize[up]);
  Object.assign(plane.querySelector("canvas"), { width, height });
  plane.style.setProperty("--ratio", ratio);
  onPointer(plane, (x, y) => {
    moveTo(across, Math.floor(x * width));
    moveTo(up, Math.floor(y * height));
    planes[through].focus({ preventScroll: true });
  });
  // The browser's own handling of the click would move the focus away again.
  plane.addEventListener("mousedown", (event) => event.preventDefault());
  onKeys(plane, {
    ...arrows((x, y) => {
      moveTo(across, position(across) + x);
      moveTo(up, position(up) + y);
    }),
    PageUp: () => moveTo(through, position(through) + 1),
    PageDown: () => moveTo(through, position(through) - 1),
  });
}

const stepOnMap = (x, y) => moveOnMap(place.volume + x, place.voxel[scan.sliceAxis] + y);
const onInput = (input, action) => input.addEventListener("input", redrawing(action));

sliders.forEach((slider, world) => {
  slider.max = sizeAlong(world) - 1;
  onInput(slider, () => (place.voxel[fileAxis[world]] = slider.valueAsNumber));
});
onInput(byId("volume"), ({ target }) => (place.volume = target.valueAsNumber));
onInput(byId("wipe"), () => setFlicker(false));
onInput(byId("flicker"), ({ target }) => setFlicker(target.checked));
for (const id of ["left", "right", "brightness"]) byId(id).addEventListener("input", draw);
byId("to-worst").addEventListener("click", redrawing(goToWorst));
Object.assign(byId("map"), { tabIndex: 0, role: "application" });
onPointer(byId("map"), (x, y) => moveOnMap(Math.floor(x * volumes), Math.floor(y * slices)));
onKeys(byId("map"), arrows(stepOnMap));
for (const bars of root.querySelectorAll(".bars")) {
  onPointer(bars, (x) => (place.volume = clamp(Math.floor(x * volumes), volumes)));
}
onKeys(root, { ",": () => stepOnMap(-1, 0), ".": () => stepOnMap(1, 0), f: flip, w: goToWorst });

goToWorst();
draw();
