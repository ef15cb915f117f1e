#!/usr/bin/python3
# mypy: disable-error-code="import"
"""Get files out of a Quire vault without Quire. This follows format.md, and shares no code with the program.

  recover.py vault DIRECTORY TARGET       restore the latest revision of each folder into a new directory
  recover.py object KEYFILE OBJECT FILE   decrypt one object of a files vault into a new file
  recover.py check VECTORS                check this script against vectors.json

The passphrase is asked for, or is the first line of standard input, in UTF-8. Files, directories and symlinks come back
with their modes and modification times. Owners, extended attributes and special files do not, and hard links become
copies. It takes any revision that opens, whichever key made it. The exit status is 1 if anything could not be read or
written. On Debian the script needs python3-argon2, python3-cryptography, python3-nacl and python3-zstandard.
"""
import base64
import contextlib
import functools
import getpass
import hashlib
import hmac
import io
import json
import os
import re
import struct
import sys
import tempfile
import unicodedata
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import zstandard
from argon2.exceptions import Argon2Error
from argon2.low_level import Type, hash_secret_raw
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from nacl.bindings import crypto_aead_xchacha20poly1305_ietf_decrypt, crypto_scalarmult, crypto_scalarmult_base
from nacl.exceptions import CryptoError

Fields = dict[str, Any]
FILE, DIRECTORY, SYMLINK = 1, 2, 3
CHAPTER, ENVELOPE = 16384, 1120
# What a damaged vault or a refusing disk raises. Anything else is a fault in this script.
FAILURES = (ValueError, LookupError, OverflowError, OSError, struct.error, zlib.error, zstandard.ZstdError, Argon2Error,
            CryptoError)


def need(holds: object, otherwise: str) -> None:
    if not holds:
        raise ValueError(otherwise)


def unbase64(text: str) -> bytes:
    return base64.urlsafe_b64decode(text + "=" * (-len(text) % 4))


def sha256(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def keyed(key: bytes, word: str, text: bytes) -> bytes:
    """HMAC(derive(key, word), text)."""
    return hmac.digest(sha256(key + word.encode()), text, "sha256")


def unseal(keys: Iterable[bytes], sealed: bytes, extra: bytes) -> bytes:
    for key in keys:
        with contextlib.suppress(CryptoError):
            return bytes(crypto_aead_xchacha20poly1305_ietf_decrypt(sealed[24:], extra, sealed[:24], key))
    raise ValueError("no key opens it")


Polynomial = list[int]
Q = 3329
ROOTS = [pow(17, int(f"{i:07b}"[::-1], 2), Q) for i in range(128)]


class MLKEM:
    """The receiving half of ML-KEM-768 (FIPS 203), which Debian's libraries lack. It does not run in constant time."""

    def __init__(self, seed: bytes) -> None:
        digest, self.rejection = hashlib.sha3_512(seed[:32] + b"\x03").digest(), seed[32:]
        rho, sigma = digest[:32], digest[32:]
        self.matrix = [[self.uniform(rho + bytes([j, i])) for j in range(3)] for i in range(3)]
        noise = [self.transform(self.noise(sigma, n)) for n in range(6)]
        self.secret = noise[:3]
        self.public = [self.add(self.dot(row, self.secret), error) for row, error in zip(self.matrix, noise[3:])]
        self.digest = hashlib.sha3_256(b"".join(self.pack(p, 12) for p in self.public) + rho).digest()

    @staticmethod
    def unpack(data: bytes, bits: int) -> Polynomial:
        whole = int.from_bytes(data, "little")
        return [whole >> at & (1 << bits) - 1 for at in range(0, 8 * len(data), bits)]

    @staticmethod
    def pack(p: Polynomial, bits: int) -> bytes:
        return sum(x << bits * i for i, x in enumerate(p)).to_bytes(32 * bits, "little")

    def uniform(self, seed: bytes) -> Polynomial:
        return [x for x in self.unpack(hashlib.shake_128(seed).digest(1344), 12) if x < Q][:256]

    def noise(self, seed: bytes, n: int) -> Polynomial:
        nibbles = self.unpack(hashlib.shake_256(seed + bytes([n])).digest(128), 4)
        return [((x & 3).bit_count() - (x >> 2).bit_count()) % Q for x in nibbles]

    def compress(self, p: Polynomial, bits: int) -> bytes:
        return self.pack([((x << bits) + Q // 2) // Q % (1 << bits) for x in p], bits)

    def expand(self, data: bytes, bits: int) -> Polynomial:
        return [(x * Q + (1 << bits - 1)) >> bits for x in self.unpack(data, bits)]

    @staticmethod
    def add(*terms: Polynomial) -> Polynomial:
        return [sum(column) % Q for column in zip(*terms)]

    @staticmethod
    def transform(p: Polynomial, inverse: bool = False) -> Polynomial:
        p, halves = list(p), [2 << n for n in range(7)]
        for half in halves if inverse else reversed(halves):
            for low in (i for i in range(256) if not i & half):
                root, a, b = ROOTS[(256 + low) // (2 * half)], p[low], p[low + half]
                if inverse:
                    p[low], p[low + half] = (a + b) % Q, (a - b) * pow(root, -1, Q) % Q
                else:
                    p[low], p[low + half] = (a + root * b) % Q, (a - root * b) % Q
        return [x * pow(128, -1, Q) % Q for x in p] if inverse else p

    def dot(self, left: Iterable[Polynomial], right: Iterable[Polynomial]) -> Polynomial:
        return self.add(*([x for i in range(0, 256, 2) for x in (
            a[i] * b[i] + a[i + 1] * b[i + 1] * 17 * ROOTS[i // 2] ** 2, a[i] * b[i + 1] + a[i + 1] * b[i])]
            for a, b in zip(left, right)))

    def encrypt(self, message: bytes, seed: bytes) -> bytes:
        y = [self.transform(self.noise(seed, n)) for n in range(3)]
        u = [self.add(self.transform(self.dot(column, y), True), self.noise(seed, 3 + i))
             for i, column in enumerate(zip(*self.matrix))]
        v = self.add(self.transform(self.dot(self.public, y), True), self.noise(seed, 6), self.expand(message, 1))
        return b"".join(self.compress(p, 10) for p in u) + self.compress(v, 4)

    def shared_key(self, sealed: bytes) -> bytes:
        u = [self.transform(self.expand(sealed[at:at + 320], 10)) for at in (0, 320, 640)]
        mask = [-x for x in self.transform(self.dot(self.secret, u), True)]
        message = self.compress(self.add(self.expand(sealed[960:], 4), mask), 1)
        digest = hashlib.sha3_512(message + self.digest).digest()
        if self.encrypt(message, digest[32:]) == sealed:
            return digest[:32]
        return hashlib.shake_256(self.rejection + sealed).digest(32)


@functools.cache
def run_key(content_key: bytes, envelope: bytes) -> bytes:
    """X-Wing, and then the export of HPKE (RFC 9180). With the wrong generation's key it gives a wrong one."""
    need(len(envelope) == ENVELOPE, "an envelope is cut short")
    seed, point = hashlib.shake_256(sha256(content_key + b"-openingKey")).digest(96), envelope[-32:]
    shared = hashlib.sha3_256(MLKEM(seed[:64]).shared_key(envelope[:-32]) + crypto_scalarmult(seed[64:], point)
                              + point + crypto_scalarmult_base(seed[64:]) + b"\\.//^\\").digest()
    suite = b"HPKE-v1HPKE" + bytes.fromhex("647a0001ffff")
    context = b"\x00" + b"".join(hmac.digest(b"", suite + text, "sha256")
                                 for text in (b"psk_id_hash", b"info_hashquire/1/run"))
    key = hmac.digest(shared, suite + b"secret", "sha256")
    for text in b"exp" + context, b"seccontentKey":
        key = hmac.digest(key, b"\x00\x20" + suite + text + b"\x01", "sha256")
    return key


class Keys:
    """An unlocked key file, and what its keys open. The generations are held newest first."""

    def __init__(self, text: bytes, passphrase: str) -> None:
        file = json.loads(text)
        need(isinstance(file, dict) and file.get("format") == 1, "not a key file of format 1")
        slots = [slot for slot in file["slots"] if slot.get("kdf") == "argon2id"]
        need(all(0 < s["time"] <= 64 and 0 < s["memoryKiB"] <= 1 << 20 and 0 < s["threads"] <= 64 for s in slots)
             and sum(s["time"] * s["memoryKiB"] for s in slots) <= 1 << 24, "the key file's costs are past the limits")
        secret = unicodedata.normalize("NFC", passphrase).encode()
        for slot in slots:
            key = hash_secret_raw(secret, bytes.fromhex(slot["encryptionKeySalt"]),
                                  slot["time"], slot["memoryKiB"], slot["threads"], 32, Type.ID)
            with contextlib.suppress(ValueError):
                extra = f"quire/1/{file['vault']}/{file['layout']}".encode()
                self.ring = json.loads(unseal([key], unbase64(slot["keyring"]), extra))
                break
        else:
            raise ValueError("wrong passphrase")
        self.name = bytes.fromhex(self.ring["nameKey"])
        self.content = [bytes.fromhex(g["contentKey"]) for g in reversed(self.ring["generations"])]
        self.index = [bytes.fromhex(g["indexKey"]) for g in reversed(self.ring["generations"])]
        lines = [str(file["serial"]), *(file.get("requires") or []), *(slot["keyring"] for slot in file["slots"])]
        need(keyed(self.index[0], "-keyFile", "\n".join(lines).encode()).hex() == file["mac"], "the mac is wrong")

    def content_keys(self, envelope: bytes) -> Iterator[bytes]:
        return (run_key(key, envelope) if envelope else key for key in self.content)

    def object_name(self, path: bytes, salt: bytes) -> str:
        elements = path.split(b"/")
        counts = [*range(1, min(len(elements), 30)), len(elements)]
        hashes = [hmac.digest(self.name, b"/".join(elements[:n]), "sha256")[:18] for n in counts]
        return (b"/".join(map(base64.urlsafe_b64encode, hashes)) + b"." + base64.urlsafe_b64encode(salt[:9])).decode()

    def block_id(self, index: bool, digest: bytes) -> bytes:
        return keyed(self.name, "-indexId" if index else "-blockId", digest)

    def block(self, source: BinaryIO, index: bool) -> bytes:
        """Read one stored block and return its plaintext."""
        head = source.read(128)
        need(len(head) == 128, "a block is cut short")
        version, flags, wrapped, length, zeros = struct.unpack("<32xHQ72sI10s", head)
        need(version == 1 and zeros == bytes(10) and length <= 4261000 and bool(flags & 4) == index and flags & 3 != 3,
             "a block's header is damaged")
        envelope = source.read(ENVELOPE if flags & 16 else 0)
        key = unseal(self.index if index else self.content_keys(envelope), wrapped, head[:42])
        frame = unseal([key], source.read(length - len(envelope)), head[:42])
        packed, size = struct.unpack_from("<II", frame)
        plain = frame[8:8 + packed]
        if flags & 3 == 1:
            plain = zlib.decompress(plain, wbits=-15)
        elif flags & 3 == 2:
            plain = zstandard.ZstdDecompressor().decompress(plain, max_output_size=size)
        need(len(plain) == size and self.block_id(index, sha256(plain)) == head[:32], "a block has the wrong id")
        return plain


class Chapters:
    """A chapter object, with its salt and its label."""

    def __init__(self, keys: Keys, source: BinaryIO) -> None:
        self.source, self.header = source, source.read(52)
        need(re.match(b"AA_b2_crypt_[01]_AA", self.header) and source.read(20) == hashlib.sha1(self.header).digest(),
             "not a chapter object, or its header is damaged")
        self.salt, count = self.header[16:32], int(self.header[44:], 16)
        envelope = source.read(ENVELOPE if self.header[12:13] == b"1" else 0)
        need(not envelope or sha256(sha256(envelope) + self.header[32:44])[:16] == self.salt, "the envelope is damaged")
        self.start = 72 + len(envelope)
        self.end = source.seek(-16, os.SEEK_END)
        self.length = self.end - self.start - 16 * count
        need(source.read() == b"ZZ_b2_crypt_0_ZZ" and 0 < self.length - CHAPTER * (count - 1) <= CHAPTER,
             "the object has the wrong length")
        for key in keys.content_keys(envelope):
            self.cipher = AESGCM(hashlib.pbkdf2_hmac("sha256", key, self.salt, 1, 16))
            with contextlib.suppress(ValueError):
                start = self.length - 4 - int.from_bytes(b"".join(self.read(self.length - 4, self.length)), "big")
                break
        else:
            raise ValueError("the object is damaged, or belongs to another vault")
        self.label: Fields = json.loads(b"".join(self.read(start, self.length - 4)))

    def read(self, start: int, stop: int) -> Iterator[bytes]:
        for i in range(start // CHAPTER, -(-stop // CHAPTER)):
            offset = self.source.seek(self.start + (CHAPTER + 16) * i)
            sealed = self.source.read(min(CHAPTER + 16, self.end - offset))
            nonce = ((int.from_bytes(self.header[32:44], "big") + i) % 2**96).to_bytes(12, "big")
            try:
                yield self.cipher.decrypt(nonce, sealed, self.header)[max(start - CHAPTER * i, 0):stop - CHAPTER * i]
            except InvalidTag:
                raise ValueError(f"chapter {i} is damaged") from None


class Reference(NamedTuple):
    id: bytes
    size: int
    pack: str
    offset: int
    length: int
    start: int


class Page:
    """A cursor over the plaintext of a page, a table or a record."""

    def __init__(self, data: bytes, letter: bytes) -> None:
        self.stamp = 68 if letter in b"RT" and data[1:2] == b"\x02" else 0
        need(data[:1] == letter and (self.stamp or data[1:2] == b"\x01"), f"not a page of type {letter.decode()}")
        self.data, self.at, self.previous = data, 2, b""

    def more(self) -> bool:
        return self.at < len(self.data)

    def take(self, count: int) -> bytes:
        self.at += count
        need(self.at <= len(self.data), "a page is cut short")
        return self.data[self.at - count:self.at]

    def number(self) -> int:
        value = shift = 0
        while (byte := self.take(1)[0]) & 0x80:
            value, shift = value | (byte & 0x7f) << shift, shift + 7
        return value | byte << shift

    def string(self) -> bytes:
        return self.take(self.number())

    def path(self) -> bytes:
        self.previous = self.previous[:self.number()] + self.string()
        return self.previous

    def time(self) -> list[int]:
        zigzag = self.number()
        return [(zigzag >> 1) ^ -(zigzag & 1), self.number()]

    def place(self, piece: bytes, size: int) -> Reference:
        return Reference(piece, size, self.take(16).hex(), self.number(), self.number(), self.number())

    def reference(self) -> Reference:
        return self.place(self.take(16), self.number())

    def references(self) -> list[Reference]:
        return [self.reference() for _ in range(self.number())]

    def entry(self, keys: Keys) -> Fields:
        entry: Fields = {"path": self.path(), "kind": self.number()}
        flags = self.number()
        need(flags < 0x800, "an entry has unknown flags")
        entry.update(mode=self.number(), uid=self.number(), gid=self.number(),
                     user=self.string().decode(errors="replace"), group=self.string().decode(errors="replace"))
        parts: list[tuple[str, int, Callable[[], object]]] = [
            ("mtime", True, self.time),
            ("birth", flags & 0x001, self.time),
            ("target", flags & 0x008, self.string),
            ("linkGroup", flags & 0x010, self.string),
            ("device", flags & 0x020, lambda: [self.number(), self.number()]),
            ("xattrs", flags & 0x040, lambda: [(self.string(), self.string()) for _ in range(self.number())]),
            ("size", entry["kind"] == FILE, self.number),
            ("sha256", entry["kind"] == FILE, lambda: self.take(32)),
            ("object", flags & 0x002, lambda: (self.take(16), self.number(), self.string())),
            ("pieces", flags & 0x004, lambda: [self.place(keys.block_id(False, entry["sha256"])[:16], entry["size"])]),
            ("pieces", flags & 0x080, self.references),
            ("lists", flags & 0x100, self.references),
        ]
        entry.update((name, read()) for name, present, read in parts if present)
        return entry


class Vault:
    """A vault in a directory. What it cannot read it reports and counts, and goes on with the rest."""

    def __init__(self, root: Path, passphrase: str) -> None:
        self.root, self.problems = root, 0
        records = [name for name in self.names(".quire/keys/*") if re.fullmatch(r".*/\d+-[0-9a-f]{32}", name)]
        newest = sorted(records, key=lambda name: int(Path(name).name.split("-")[0]))[-1:]
        for name in [".MASTER_KEY", *newest]:
            with self.attempt(name):
                self.keys = Keys((root / name).read_bytes(), passphrase)
                break
        else:
            raise ValueError(f"{root} cannot be unlocked")
        self.replaced: dict[bytes, list[tuple[bytes, int, bytes]]] = {}
        for name in self.names(".quire/log/replace-*"):
            with self.attempt(name):
                for item in self.record(name)["objects"]:
                    new = bytes.fromhex(item["new"]), item["size"], unbase64(item["path"])
                    self.replaced.setdefault(bytes.fromhex(item["old"]), []).append(new)

    @contextlib.contextmanager
    def attempt(self, subject: str | bytes) -> Iterator[None]:
        try:
            yield
        except FAILURES as error:
            self.problems += 1
            print(f"{os.fsdecode(subject)!r}: {error}", file=sys.stderr)

    def names(self, pattern: str) -> list[str]:
        return sorted(p.relative_to(self.root).as_posix() for p in self.root.glob(pattern) if "~quire" not in p.name)

    def record(self, name: str) -> Any:
        data = (self.root / name).read_bytes()
        source, plain = io.BytesIO(data), b""
        while source.tell() < len(data):
            plain += self.keys.block(source, True)
        page = Page(plain, b"R")
        inner, digest, body = page.string(), page.take(32), plain[page.at + page.stamp:]
        need(inner == name.encode() and digest == sha256(body), "renamed or cut short")
        need(not page.stamp or "/r-" not in name or name.endswith(digest[:8].hex()), "its id is another's")
        return json.loads(body)

    def latest(self) -> Iterable[Fields]:
        """The newest readable revision of each folder. A newer one that is lost or damaged is reported."""
        marked: dict[str, set[str]] = {"ok": set(), "gone": set()}
        present = set()
        for name in self.names(".quire/log/r-*"):
            if marker := re.fullmatch(r"((.*)\.(ok|gone)-)(\w+)", name):
                tags = (keyed(key, "-marker", marker[1].encode()) for key in self.keys.index + self.keys.content)
                if any(tag[:12].hex() == marker[4] for tag in tags):
                    marked[marker[3]].add(marker[2])
            elif re.fullmatch(r".*/r(-[0-9a-f]{24}){2}-\d{10}-[0-9a-f]{16}", name):
                present.add(name)
        folders: dict[str, Fields] = {}
        for name in sorted(present | marked["ok"] - marked["gone"], key=lambda n: n.split("-")[3:], reverse=True):
            if (folder := name.split("-")[1]) not in folders:
                with self.attempt(name):
                    folders[folder] = self.record(name)
        need(folders, "the vault has no readable revision")
        return folders.values()

    @functools.lru_cache(maxsize=16)
    def block(self, index: bool, pack: str, offset: int) -> bytes:
        with open(self.root / ".quire" / ("index" if index else "packs") / pack[:2] / pack, "rb") as source:
            source.seek(offset)
            return self.keys.block(source, index)

    def table(self, name: str) -> Iterator[Reference]:
        with open(self.root / name, "rb") as source:
            end = source.seek(-4, os.SEEK_END)
            source.seek(end - int.from_bytes(source.read(4), "little"))
            page = Page(self.keys.block(source, True), b"T")
        pack, offset = page.take(16 + page.stamp)[:16].hex(), 0
        while page.more():
            length, start = page.number(), 0
            for _ in range(page.number()):
                yield (row := Reference(page.take(16), page.number(), pack, offset, length, start))
                start += row.size
            offset += length

    @functools.cache
    def catalog(self, index: bool) -> dict[bytes, list[Reference]]:
        places: dict[bytes, list[Reference]] = {}
        for name in self.names(".quire/index/*/*" if index else ".quire/packs/*/*"):
            with self.attempt(name):
                for row in self.table(name):
                    places.setdefault(row.id, []).append(row)
        return places

    def piece(self, index: bool, reference: Reference) -> bytes:
        def places() -> Iterator[Reference]:
            yield reference
            yield from self.catalog(index).get(reference.id, [])
        for place in places():
            with contextlib.suppress(*FAILURES):
                data = self.block(index, place.pack, place.offset)[place.start:place.start + place.size]
                if self.keys.block_id(index, sha256(data))[:16] == reference.id:
                    return data
        raise ValueError(f"a piece in pack {reference.pack} is missing or damaged")

    def entries(self, folder: bytes, branch: bytes) -> Iterator[Fields]:
        """Walk a tree. Each page is checked against the id in its parent, so none can be swapped or form a cycle."""
        page = Page(branch, b"B")
        height = page.number()
        while page.more():
            first, reference = page.path(), page.reference()
            with self.attempt(b"the index of " + folder + b" from /" + first):
                child = self.piece(True, reference)
                if height:
                    yield from self.entries(folder, child)
                else:
                    leaf = Page(child, b"L")
                    yield from [leaf.entry(self.keys) for _ in range(leaf.number())]

    def holds(self, place: Path, entry: Fields) -> bool:
        with contextlib.suppress(FileNotFoundError, ValueError), open(place, "rb") as source:
            return bool(Chapters(self.keys, source).label["sha256"] == entry["sha256"].hex())
        return False

    def contents(self, path: bytes, entry: Fields) -> Iterator[bytes]:
        if "object" in entry:
            holders = [entry["object"]]
            for holder in holders:  # A replacement can be replaced in turn.
                holders.extend(new for new in self.replaced.get(holder[0], []) if new not in holders)
            places = [(salt, self.root / self.keys.object_name(stored or path, salt))
                      for salt, _, stored in reversed(holders)]
            sound = (found for found in places if len(places) > 1 and self.holds(found[1], entry))
            salt, place = next(sound, places[0])
            with open(place, "rb") as source:
                chapters = Chapters(self.keys, source)
                need(chapters.salt == salt, "another object has taken its place")
                yield from chapters.read(0, chapters.label["size"])
        for reference in entry.get("pieces", []):
            yield self.piece(False, reference)
        for listed in entry.get("lists", []):
            for reference in Page(self.piece(True, listed), b"P").references():
                yield self.piece(False, reference)

    def restore(self, target: Path) -> None:
        revisions = self.latest()
        target.mkdir(0o700)
        directories = []
        for revision in revisions:
            folder = unbase64(revision["folder"])
            for entry in self.entries(folder, unbase64(revision["entries"])):
                path = folder + b"/" + entry["path"] if entry["path"] else folder
                with self.attempt(path), parent_of(target, path) as (parent, name):
                    if entry["kind"] == FILE:
                        write(parent, name, self.contents(path, entry), entry)
                    elif entry["kind"] == DIRECTORY:
                        os.mkdir(name, 0o700, dir_fd=parent)
                        directories.append((path, entry))
                    elif entry["kind"] == SYMLINK:
                        os.symlink(entry["target"], name, dir_fd=parent)
                        set_time(parent, name, entry)
                    else:
                        print(f"{os.fsdecode(path)!r}: a special file, left out", file=sys.stderr)
        # Directories come last, children first: a closed one would refuse its own contents.
        for path, entry in reversed(directories):
            with self.attempt(path), parent_of(target, path) as (parent, name):
                os.chmod(name, entry["mode"], dir_fd=parent)
                set_time(parent, name, entry)


@contextlib.contextmanager
def parent_of(target: Path, path: bytes) -> Iterator[tuple[int, bytes]]:
    """Open the directory that holds path, an element at a time, so that no symlink is followed out of target."""
    elements = path.split(b"/")
    need(not {b"", b".", b".."} & set(elements), "not a path that a vault may hold")
    parent = os.open(target, os.O_RDONLY | os.O_DIRECTORY)
    try:
        for element in elements[:-1]:
            with contextlib.suppress(FileExistsError):  # It is missing only if its entry was on a damaged page.
                os.mkdir(element, 0o700, dir_fd=parent)
            above, parent = parent, os.open(element, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=parent)
            os.close(above)
        yield parent, elements[-1]
    finally:
        os.close(parent)


def set_time(parent: int, name: bytes, entry: Fields) -> None:
    time = entry["mtime"][0] * 10**9 + entry["mtime"][1]
    os.utime(name, ns=(time, time), dir_fd=parent, follow_symlinks=False)


def write(parent: int, name: bytes, contents: Iterable[bytes], entry: Fields) -> None:
    """Make a new file, which gets its name only once its SHA-256 is right."""
    need(not os.access(name, os.F_OK, dir_fd=parent, follow_symlinks=False), "the name is taken")
    partial, digest = b".partial-" + os.urandom(8).hex().encode(), hashlib.sha256()
    with open(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=parent), "wb") as file:
        try:
            for data in contents:
                digest.update(data)
                file.write(data)
            file.flush()
            need(digest.digest() == entry["sha256"], "the contents have the wrong SHA-256")
            # Setuid and setgid would grant the rights of whoever runs this, unless that is the owner.
            made = os.fstat(file.fileno())
            owned = (made.st_uid, made.st_gid) == (entry.get("uid"), entry.get("gid"))
            os.chmod(file.fileno(), entry["mode"] & (0o7777 if owned else 0o1777))
            os.rename(partial, name, src_dir_fd=parent, dst_dir_fd=parent)
        except BaseException:
            os.unlink(partial, dir_fd=parent)
            raise
    set_time(parent, name, entry)


def recover_object(keys: Keys, source: Path, output: Path) -> None:
    with open(source, "rb") as file, parent_of(output.parent, os.fsencode(output.name)) as (parent, name):
        chapters = Chapters(keys, file)
        label, path = chapters.label, unbase64(chapters.label["path"])
        write(parent, name, chapters.read(0, label["size"]), label | {"sha256": bytes.fromhex(label["sha256"])})
    print(f"this is {os.fsdecode(path)!r}, whose object is named {keys.object_name(path, chapters.salt)}")


def check(vectors: Fields) -> None:
    """Check every vector that a reader has a use for."""
    text, passphrase = vectors["keyFile"]["text"], vectors["keyFile"]["passphrase"]
    keys = Keys(text.encode(), passphrase)
    need(keys.ring == vectors["keyFile"]["keyring"], "keyFile differs")
    for v in vectors["names"]:
        need(keys.object_name(bytes.fromhex(v["path"]), bytes.fromhex(v["salt"])) == v["name"], "names differs")
    for v in vectors["chapters"]:
        chapters = Chapters(keys, io.BytesIO(bytes.fromhex(v["object"])))
        contents = b"".join(chapters.read(0, chapters.label["size"]))
        need(chapters.label == v["label"] and contents == v["text"].encode() * v["repeat"], "chapters differs")
    for v in vectors["blocks"]:
        plain = keys.block(io.BytesIO(bytes.fromhex(v["stored"])), v["kind"] == "index")
        need(plain.hex() == v["plaintext"], "blocks differs")
    leaf = Page(bytes.fromhex(vectors["leaf"]["page"]), b"L")
    for _, v in zip(range(leaf.number()), vectors["leaf"]["entries"], strict=True):
        entry = json.loads(json.dumps(leaf.entry(keys), default=bytes.hex))
        same = (v.keys() | entry.keys()) - {"xattrs", "object", "pieces", "lists"}
        need(all(entry.get(field) == v.get(field) for field in same - {"holes", "changedWhileRead"}), "leaf differs")
    check_vault(vectors["vault"], text, passphrase)
    signed = vectors["writeOnly"]
    keys = Keys(signed["keyFile"].encode(), signed["passphrase"])
    need(run_key(keys.content[0], bytes.fromhex(signed["envelope"])).hex() == signed["runKey"], "runKey differs")
    chapters = Chapters(keys, io.BytesIO(bytes.fromhex(signed["object"])))
    need(b"".join(chapters.read(0, chapters.label["size"])) == signed["text"].encode(), "object differs")
    check_vault(signed, signed["keyFile"], signed["passphrase"])
    print("the vectors match")


def check_vault(vector: Fields, key_file: str, passphrase: str) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        root, out = Path(scratch), Path(scratch, "out")
        for name, data in (vector["objects"] | {".MASTER_KEY": key_file.encode().hex()}).items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_bytes(bytes.fromhex(data))
        (vault := Vault(root, passphrase)).restore(out)
        need(list(vault.latest()) == [vector["revision"]] and not vault.problems, "vault differs")
        for v in vector["files"]:
            need((out / v["path"]).read_bytes() == v["text"].encode() * v["repeat"], f"{v['path']} differs")


def ask_passphrase() -> str:
    return getpass.getpass("Passphrase: ") if sys.stdin.isatty() else (
        sys.stdin.buffer.readline().decode("utf-8-sig").rstrip("\r\n"))


if __name__ == "__main__":
    try:
        match sys.argv[1:]:
            case ["vault", directory, destination]:
                (opened := Vault(Path(directory), ask_passphrase())).restore(Path(destination))
                need(not opened.problems, "restored all that could be; the problems are named above")
            case ["object", key_file, stored, destination]:
                recover_object(Keys(Path(key_file).read_bytes(), ask_passphrase()), Path(stored), Path(destination))
            case ["check", vector_file]:
                check(json.loads(Path(vector_file).read_bytes()))
            case _:
                sys.exit(__doc__)
    except FAILURES as failure:
        sys.exit(f"recover.py: {failure}")
