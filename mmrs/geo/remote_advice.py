"""The remedy for each way in which a server refuses imagery."""

import re
from email.message import Message

from rasterio.env import get_gdal_config

_REQUESTER_PAYS = re.compile(r'requester.?pays', re.IGNORECASE)
_STATUS = re.compile(r'(?:status|code ?:?|HTTP error) ?(\d{3})\b', re.IGNORECASE)
_PAY = 'set AWS_REQUEST_PAYER=requester and your AWS credentials, and the transfer is charged to your account'
NOT_A_GEOTIFF = 'Check that it is a GeoTIFF, and that the connection works'
RATE_LIMITED = 'Its server is busy or limits the rate of requests, so try again later'


def _status_in(cause: str) -> int | None:
    return int(match[1]) if (match := _STATUS.search(cause)) else None


def _is_cloudflare_block(headers: Message, body: str) -> bool:
    """Tell Cloudflare's own refusal from one of the host behind it, which it only passes on."""
    is_cloudflare = 'cloudflare' in headers.get('Server', '').lower() or 'CF-RAY' in headers
    return 'CF-Mitigated' in headers or (
        is_cloudflare and bool(re.search(r'error code: 1\d{3}|cloudflare', body, re.I))
    )


def advise_on_http(cause: str, is_signed: bool, headers: Message | None = None, body: str = '') -> str | None:
    """Return the remedy for an error status over HTTP, or None if ``cause`` names none."""
    status, headers = _status_in(cause), headers or Message()
    if status is None:
        return None
    if _REQUESTER_PAYS.search(body):
        if 'user project' in body:
            return 'Its bucket is requester-pays. Download it with `gcloud storage cp --billing-project`'
        return f'Its bucket is requester-pays. Give it as s3://BUCKET/KEY, {_PAY}'
    if _is_cloudflare_block(headers, body):
        return 'Cloudflare keeps programs from this host. Download the file in a browser, or ask its owner for access'
    if status in (400, 401, 403) and is_signed:
        return 'A signed URL may have expired, or been cut short by the shell. Get a new one, and put it in quotes'
    if status == 403 and ('AmazonS3' in headers.get('Server', '') or 'x-amz-request-id' in headers):
        return (
            'Check the path. If its bucket is private, give a signed URL; if it is requester-pays, give it as '
            f's3://BUCKET/KEY, {_PAY}'
        )
    if status in (401, 403):
        return 'Its server does not give it to everyone. Ask its owner for a link that needs no login, or download it'
    if status in (429, 503):
        return RATE_LIMITED
    return 'Its server has a fault, so try again later' if status >= 500 else 'Check the URL'


def advise_on_s3(cause: str) -> str:
    """Return the remedy for GDAL's error about a file in an S3 bucket."""
    status = _status_in(cause)
    is_unsigned = str(get_gdal_config('AWS_NO_SIGN_REQUEST')).upper() in ('YES', 'TRUE', 'ON', '1')
    if status in (401, 403) or re.search('denied', cause, re.IGNORECASE) or _REQUESTER_PAYS.search(cause):
        if is_unsigned:
            return f'Its bucket is not public, so unset AWS_NO_SIGN_REQUEST. If it is requester-pays, {_PAY}'
        if get_gdal_config('AWS_REQUEST_PAYER'):
            return 'Check the path, and that your AWS credentials may read it'
        return (
            f'Check the path, and that your AWS credentials may read it. If its bucket is requester-pays, {_PAY}; '
            'if it is public, set AWS_NO_SIGN_REQUEST=YES'
        )
    if re.search('credentials|AWS_|access key|signature|token', cause, re.IGNORECASE):
        return f'For a public bucket, set AWS_NO_SIGN_REQUEST=YES. For a requester-pays one, {_PAY}'
    if status == 404 or 'does not exist' in cause:
        return 'Check the bucket and the path'
    return RATE_LIMITED if status in (429, 503) else NOT_A_GEOTIFF
