// The voxels that a page holds. They come from report/viewer/contents.py, on the axes of the file.

const byId = (id) => document.getElementById(id);
const scan = JSON.parse(byId("scan").textContent);
const [RAW, OURS] = [0, 1];
const MOST_KEPT = 20; // unpacked volumes
const ESCAPE = 0xffff;
const [sizeX, sizeY, sizeZ, volumes] = scan.shape;
const slices = scan.shape[scan.sliceAxis];
const COLOUR = volumes; // its row in scan.held

async function inflate(packed) {
  const text = atob(packed.data);
  const stored = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) stored[i] = text.charCodeAt(i);
  const stream = new Response(stored).body.pipeThrough(new DecompressionStream("deflate"));
  return new DataView(await new Response(stream).arrayBuffer());
}

/** The inverse of `pack` in report/viewer/packing.py: the counts of steps of `length` values. */
async function unpack(packed, length, base) {
  const stored = await inflate(packed);
  const counts = new Float32Array(length);
  for (let i = 0, rest = 2 * length; i < length; i++) {
    const code = stored.getUint8(i) + 256 * stored.getUint8(length + i);
    if (code === ESCAPE) {
      counts[i] = stored.getFloat32(rest, true);
      rest += 4;
    } else {
      const change = code % 2 ? -(code + 1) / 2 : code / 2;
      counts[i] = change + (base ? base[i] : i && counts[i - 1]);
    }
  }
  return counts;
}

const kept = new Map();

function remembered(key, make) {
  const value = kept.get(key) ?? make();
  kept.delete(key); // so that the least recently used comes first
  kept.set(key, value);
  if (kept.size > MOST_KEPT) kept.delete(kept.keys().next().value);
  return value;
}

const inside = await unpack(scan.inside, sizeX * sizeY * sizeZ);
const holds = (volume, slice) => scan.held[volume][slice] === "1";

/** For the `held` slices: how many values there are, and each voxel's index among them, or -1. */
function layoutOf(held) {
  return remembered(held, () => {
    const indices = new Int32Array(inside.length);
    const stride = [1, sizeX, sizeX * sizeY][scan.sliceAxis];
    let length = 0;
    for (let at = 0; at < inside.length; at++) {
      indices[at] = inside[at] && held[Math.floor(at / stride) % slices] === "1" ? length++ : -1;
    }
    return { length, indices };
  });
}

/** A function from a voxel to its value, which is undefined where the page holds none. */
async function layerOf(packed, held, base) {
  const { length, indices } = layoutOf(held);
  const read = (each, from) => remembered(each, () => unpack(each, length, from));
  const counts = await read(packed, base && (await read(base)));
  return ([x, y, z]) => {
    const index = indices[x + sizeX * (y + sizeY * z)];
    return index < 0 ? undefined : counts[index] * packed.step;
  };
}

function imageOf(arm, volume) {
  const [packed, ours] = [arm, OURS].map((each) => scan.arms[each].volumes[volume]);
  return layerOf(packed, scan.held[volume], arm === OURS ? null : ours);
}

const sigma = await layerOf(scan.sigma, "1".repeat(slices));

/** A value with the digits that its `step`, a power of ten, vouches for. */
function digits(value, { step }) {
  if (!Number.isFinite(value)) return String(value);
  const power = Math.round(Math.log10(step));
  const count = Math.abs(Math.round(value / step));
  if (power <= 0 && count < 1e7) return value.toFixed(-power);
  if (!count) return `0e${power}`;
  return value.toExponential(count < 1e7 ? String(count).length - 1 : 4).replace("+", "");
}
