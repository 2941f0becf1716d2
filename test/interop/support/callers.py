"""GETs each path with a library on its defaults, and prints the statuses."""

import os
import sys
import urllib.error
import urllib.request

import requests
import urllib3

HEADERS = {"Authorization": "Bearer " + os.environ["D1_PROXY_TOKEN"]}


def with_urllib(url):
    try:
        request = urllib.request.Request(url, headers=HEADERS)
        return urllib.request.urlopen(request).status
    except urllib.error.HTTPError as error:
        return error.code


pool, session = urllib3.PoolManager(), requests.Session()
get = {
    "urllib": with_urllib,
    "urllib3": lambda url: pool.request("GET", url, headers=HEADERS).status,
    "requests": lambda url: session.get(url, headers=HEADERS).status_code,
}[sys.argv[1]]

for path in sys.argv[2:]:
    print(get(os.environ["D1_PROXY_URL"] + path))
