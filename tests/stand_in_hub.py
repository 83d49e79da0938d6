"""A server on loopback that stands in for the Hugging Face hub, and for the hosts of plain URLs."""

import hashlib
import json
import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import safetensors.torch


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def _answer(self, status, headers):
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()

    def do_HEAD(self):
        server, path = self.server, unquote(self.path).lstrip('/')
        server.requests.append((self.command, path, dict(self.headers)))
        repository, _, rest = path.partition('/resolve/')
        revision, _, filename = rest.partition('/')
        commit = revision if re.fullmatch('[0-9a-f]{40}', revision) else hashlib.sha1(revision.encode()).hexdigest()
        content = server.files.get(path)
        if server.fault == 'silence':
            server.closing.wait()
        elif isinstance(server.fault, int):
            self._answer(server.fault, {'Content-Length': 0})
        elif path.startswith('api/models/'):
            names = [name.rpartition('/')[2] for name in server.files if path.split('/')[3] in name]
            body = json.dumps([{'type': 'file', 'path': name, 'size': 1, 'oid': 'a'} for name in names]).encode()
            self._answer(200, {'Content-Length': len(body)})
            self.wfile.write(body)
        elif content is None:
            has_repository = any(name.startswith(f'{repository}/') for name in server.files)
            code = 'EntryNotFound' if has_repository else 'RepoNotFound'
            self._answer(404, {'X-Error-Code': code, 'X-Repo-Commit': commit, 'Content-Length': 0})
        else:
            length = {} if server.fault == 'cut without a length' else {'Content-Length': len(content)}
            self._answer(200, {'X-Repo-Commit': commit, 'ETag': hashlib.sha256(content).hexdigest(), **length})
            if self.command == 'GET':
                is_whole = server.fault is None or filename.endswith('.json')
                self.wfile.write(content if is_whole else content[: len(content) // 2])
                if server.fault == 'stall':
                    server.closing.wait()

    do_GET = do_HEAD


class StandInHub(ThreadingHTTPServer):
    """``fault`` is None, an HTTP status, 'silence', or 'cut', 'cut without a length' or 'stall' half-way."""

    def __init__(self):
        super().__init__(('127.0.0.1', 0), _Handler)
        self.files, self.requests, self.fault, self.closing = {}, [], None, threading.Event()
        self.address = f'http://127.0.0.1:{self.server_port}'

    def add_repository(self, name, weights=None, revision='main', **files):
        """Other ``files`` are JSON, and are named without that suffix."""
        contents = {f'{stem}.json': json.dumps(value).encode() for stem, value in files.items()}
        if weights is not None:
            tensors = {key: value.contiguous() for key, value in weights.items()}
            contents['model.safetensors'] = safetensors.torch.save(tensors)
        self.files.update({f'{name}/resolve/{revision}/{file}': content for file, content in contents.items()})

    def add_file(self, path, content):
        self.files[path] = content
        return f'{self.address}/{path}'

    @property
    def downloads(self):
        return [path for method, path, _ in self.requests if method == 'GET']


@contextmanager
def serve():
    with StandInHub() as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.closing.set()
            server.shutdown()
