// The pictures and words of a report's viewer. It follows voxels.js, in one module.
// A "world" axis is 0, 1 or 2 for right, front and top.

const root = byId("viewer");
const RESIDUAL_RANGE = 3; // in σ
const COLOUR_GAIN = 1.3;
const ABSENT = [0.13, 0.17, 0.24]; // no grey, so that it is not taken for a value
const sliders = ["sagittal", "coronal", "axial"].map(byId);
const planes = [...root.querySelectorAll(".plane")];
const place = { volume: 0, voxel: [0, 0, 0], notice: "" };

/** The `layers` of one side, and for each row of pictures a function from a voxel to its colour. */
async function paintersOf(arm, denoiser, volume) {
  const [image, raw, denoised] = await Promise.all(
    [arm, RAW, denoiser].map((each) => imageOf(each, volume)),
  );
  const error = scan.error && (await layerOf(scan.error[volume], scan.held[volume]));
  const channels = await Promise.all(
    (scan.arms[arm].colour ?? []).map((packed) => layerOf(packed, scan.held[COLOUR])),
  );
  const top = scan.tops[volume] / 2 ** byId("brightness").valueAsNumber;
  const noise = (voxel) => sigma(voxel) * scan.levels[volume];
  const grey = (level) => (Number.isNaN(level) ? ABSENT : [level, level, level]);
  // A noise floor that was removed is no lost anatomy, so it is put back, as in residuals.py.
  const coils = scan.arms[denoiser].lostFloor;
  function residual(before, after) {
    const power = after ** 2 + 2 * coils;
    return before - (coils && before !== after ? Math.sqrt(power - 1 + (1.1 * coils) / power) : after);
  }
  return {
    layers: { image, error },
    image: (voxel) => grey(image(voxel) / top),
    residual: (voxel) =>
      grey(0.5 + residual(raw(voxel) / noise(voxel), denoised(voxel) / noise(voxel)) / (2 * RESIDUAL_RANGE)),
    error: (voxel) => grey(error(voxel) / noise(voxel)),
    colour(voxel) {
      const levels = channels.map((channel) => COLOUR_GAIN * channel(voxel));
      return Number.isNaN(levels[0]) ? ABSENT : levels;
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

const upTo = (count) => [...Array(count).keys()];

/** The volumes that the page holds at this slice. */
const volumesOffered = () => upTo(volumes).filter((v) => holds(v, place.voxel[scan.sliceAxis]));

/** The indices along a world axis that it holds in this volume. */
function indicesOffered(world) {
  const isThroughSlices = fileAxis[world] === scan.sliceAxis;
  return upTo(sizeAlong(world)).filter((index) => !isThroughSlices || holds(place.volume, index));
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
  for (const cursor of root.querySelectorAll(".bars .cursor")) Object.assign(cursor.style, column);
  const row = { bottom: percent(place.voxel[scan.sliceAxis] / slices), height: percent(1 / slices) };
  for (const cursor of document.querySelectorAll(".map .cursor")) {
    Object.assign(cursor.style, column, row);
  }
  for (const map of root.querySelectorAll("[data-arm]")) map.hidden = Number(map.dataset.arm) !== arm;
  byId("map-arm").textContent = scan.arms[arm].name;
}

function writeCaptions(arms, denoisers, wipe) {
  const named = (pair, name) => {
    const shown = new Set(pair.filter((_, side) => wipe !== side));
    return [...shown].map((arm) => name(scan.arms[arm].name)).join(" | ");
  };
  const { unit } = root.dataset;
  const absent = holds(COLOUR, place.voxel[scan.sliceAxis]) ? "" : " (this slice is not in the page)";
  const captions = {
    image: `Image: ${named(arms, String)}`,
    residual: `Residual, ±${RESIDUAL_RANGE} ${unit}: ${named(denoisers, (n) => `raw − ${n}`)}`,
    colour: `Colour FA${absent}: ${named(arms, String)}`,
    error: `Expected error of ${scan.arms[OURS].name}`,
  };
  for (const [row, text] of Object.entries(captions)) byId(`${row}-caption`)?.replaceChildren(text);
}

function valuesHere(arms, painters) {
  const { volume, voxel } = place;
  const { image, error } = painters[0].layers;
  if (image(voxel) === undefined) return "outside the head, and left out";
  const values = arms.map((arm, side) => {
    const { name, volumes: packed } = scan.arms[arm];
    return `${name} ${digits(painters[side].layers.image(voxel), packed[volume])}`;
  });
  if (error) values.push(`expected error ${digits(error(voxel), scan.error[volume])}`);
  return values.join(", ");
}

function writePlace(arms, painters, removed) {
  const { volume, voxel } = place;
  const slice = voxel[scan.sliceAxis];
  const about = [
    scan.bvals && `b = ${scan.bvals[volume]}`,
    scan.noiseLevels?.[volume] && `σ = ${Number(scan.noiseLevels[volume].toPrecision(2))}`,
    scan.motion && `moved ${scan.motion[volume].toFixed(1)} voxels`,
    scan.backedOff?.[volume] >= 0.01 && `${Math.round(100 * scan.backedOff[volume])}% left raw`,
  ].filter(Boolean);
  const rms = (removed[volume * slices + slice] / 100).toFixed(2);
  byId("place").textContent = [
    `Volume ${volume}${about.length ? ` (${about.join(", ")})` : ""}.`,
    scan.hasTissue[slice]
      ? `Removed from slice ${slice}: ${rms} ${root.dataset.unit}.`
      : `Slice ${slice} has no denoised tissue.`,
    `Voxel ${voxel.join(", ")}: ${valuesHere(arms, painters)}.`,
  ].join(" ");
  byId("notice").textContent = place.notice;
}

/** A slider counts through what is `offered`, and its label has the index in the file. */
function setSlider(slider, offered, index) {
  slider.max = offered.length - 1;
  slider.value = offered.indexOf(index);
  slider.ariaValueText = slider.previousElementSibling.textContent = index;
}

let newest = 0;

async function draw() {
  const turn = ++newest;
  root.ariaBusy = "true";
  setSlider(byId("volume"), volumesOffered(), place.volume);
  sliders.forEach((slider, world) => {
    setSlider(slider, indicesOffered(world), place.voxel[fileAxis[world]]);
  });
  const arms = ["left", "right"].map((side) => byId(side).selectedIndex);
  // The raw scan has no residual, so its side shows that of the other.
  const denoisers = arms.map((arm, side) => arm || arms[1 - side] || OURS);
  const painters = await Promise.all(
    arms.map((arm, side) => paintersOf(arm, denoisers[side], place.volume)),
  );
  const packed = scan.arms[denoisers[1]].removed;
  const removed = await remembered(packed, () => unpack(packed, volumes * slices));
  if (turn !== newest) return;
  if (denoisers[0] === denoisers[1]) painters[0].residual = painters[1].residual;
  painters[0].error = painters[1].error;
  const wipe = byId("wipe").valueAsNumber / 100;
  for (const plane of planes) drawPlane(plane, painters, wipe);
  drawPanel(denoisers[1]);
  writeCaptions(arms, denoisers, wipe);
  writePlace(arms, painters, removed);
  root.classList.add("running");
  root.ariaBusy = "false";
}
