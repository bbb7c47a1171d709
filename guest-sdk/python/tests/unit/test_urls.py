"""What must hold of URLs, whatever an author or a redirect gives."""

import random
import unittest

from torpor import Error
from torpor.http import _parse

PIECES = [*"/?#:@[]%&=.\\ \n\té℀\ud800a", "//", "..", "%41", "[::1]", "b.test", "http:", "HTTPS://"]


class Urls(unittest.TestCase):
    def test_any_text_is_refused_or_is_fit_for_a_request_line(self):
        chance, base, taken = random.Random(1), _parse("https://a.test/x/y?old"), 0
        for _ in range(5000):
            text = "".join(chance.choices(PIECES, k=chance.randrange(8)))
            for given in [(f"http://{text}",), (text, base)]:
                with self.subTest(given):
                    try:
                        url = _parse(*given)
                    except Error as error:
                        self.assertEqual((error.code, error.permanent), ("invalid_request", True))
                        continue
                    taken += 1
                    self.assertRegex(url.path + url.query, r"\A[!$-;=?-\[\]_a-z~]*\Z")
                    self.assertEqual(_parse(url.geturl()), url)
        self.assertGreater(taken, 2000)

    def test_space_around_a_url_is_dropped(self):
        self.assertEqual(_parse(" http://a.test/x \r\n"), _parse("http://a.test/x"))
