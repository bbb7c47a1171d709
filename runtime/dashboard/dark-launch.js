// A handler's position in a dark launch. It is defined by MD5, which the Web Crypto API lacks.

const SHIFTS = [
  [7, 12, 17, 22],
  [5, 9, 14, 20],
  [4, 11, 16, 23],
  [6, 10, 15, 21],
];
const BLOCK_BYTES = 64;

/** The first 32 bits of the MD5 (RFC 1321) of its name, big-endian, modulo 100. @param {string} handler */
export function position(handler) {
  const bytes = new TextEncoder().encode(handler);
  const padded = new Uint8Array(Math.ceil((bytes.length + 9) / BLOCK_BYTES) * BLOCK_BYTES);
  padded.set([...bytes, 0x80]);
  const view = new DataView(padded.buffer);
  view.setUint32(padded.length - 8, bytes.length * 8, true);

  let state = [0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476];
  for (let block = 0; block < padded.length; block += BLOCK_BYTES) {
    let [a, b, c, d] = state;
    for (let step = 0; step < 64; step++) {
      const round = step >> 4;
      const mixed = [(b & c) | (~b & d), (d & b) | (~d & c), b ^ c ^ d, c ^ (b | ~d)][round];
      const word = view.getUint32(block + 4 * ([step, 5 * step + 1, 3 * step + 5, 7 * step][round] % 16), true);
      const total = (a + mixed + word + Math.floor(Math.abs(Math.sin(step + 1)) * 2 ** 32)) | 0;
      const shift = SHIFTS[round][step % 4];
      [a, b, c, d] = [d, (b + ((total << shift) | (total >>> (32 - shift)))) | 0, b, c];
    }
    state = [state[0] + a, state[1] + b, state[2] + c, state[3] + d].map((word) => word | 0);
  }
  view.setInt32(0, state[0], true);
  return view.getUint32(0) % 100;
}
