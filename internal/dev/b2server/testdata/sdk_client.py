"""Drive the stand-in with Backblaze's own client. Arguments: endpoint, key id, key, bucket."""

import hashlib
import io
import os
import sys

from b2sdk.v2 import B2Api, Bucket, InMemoryAccountInfo
from b2sdk.v2.exception import B2Error, FileNotPresent


def read(bucket: Bucket, name: str, span: tuple[int, int] | None = None) -> bytes:
    out = io.BytesIO()
    bucket.download_file_by_name(name, range_=span).save(out)
    return out.getvalue()


def main(endpoint: str, key_id: str, key: str, bucket_name: str) -> None:
    api = B2Api(InMemoryAccountInfo())
    api.authorize_account(endpoint, key_id, key)
    bucket = api.get_bucket_by_name(bucket_name)

    name = "dir/naïve name+1"
    bucket.upload_bytes(b"first", name)
    second = bucket.upload_bytes(b"second", name, file_infos={"colour": "sky blue"})
    assert read(bucket, name) == b"second"
    assert read(bucket, name, (1, 3)) == b"eco"
    assert bucket.get_file_info_by_name(name).file_info == {"colour": "sky blue"}

    large = os.urandom(11_000_000)
    started = api.services.large_file.start_large_file(bucket.id_, "large", "b2/x-auto", {})
    pieces = [large[:6_000_000], large[6_000_000:]]
    sums = [hashlib.sha1(piece).hexdigest() for piece in pieces]
    for number, piece in enumerate(pieces, 1):
        api.session.upload_part(started.file_id, number, len(piece), sums[number - 1], io.BytesIO(piece))
    assert [part.content_sha1 for part in bucket.list_parts(started.file_id)] == sums
    api.session.finish_large_file(started.file_id, sums)
    assert read(bucket, "large") == large

    dead = api.services.large_file.start_large_file(bucket.id_, "dead", "b2/x-auto", {})
    assert [f.file_name for f in bucket.list_unfinished_large_files()] == ["dead"]
    bucket.cancel_large_file(dead.file_id)

    try:
        api.session.upload_file(bucket.id_, "bad", 1, "b2/x-auto", "0" * 40, {}, io.BytesIO(b"x"))
    except B2Error as error:
        assert "did not match" in str(error), error
    else:
        raise AssertionError("a wrong SHA-1 was accepted")

    bucket.hide_file("large")
    try:
        read(bucket, "large")
    except FileNotPresent:
        pass
    else:
        raise AssertionError("a hidden file was served")
    assert [v.file_name for v, _ in bucket.ls(recursive=True)] == [name]
    assert [v.action for v, _ in bucket.ls(latest_only=False, recursive=True)] == ["upload", "upload", "hide", "upload"]

    bucket.delete_file_version(second.id_, name)
    assert read(bucket, name) == b"first"


if __name__ == "__main__":
    main(*sys.argv[1:])
