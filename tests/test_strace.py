from pytest_stillgreen.observe.processes.strace import StraceLog


def events(text):
    log = StraceLog("/start")
    text = f"""7 execve("/launcher", [], 0x1) = 0\n7 execve("", [], 0x1) = 0{text}"""
    return [event[:2] for line in text.strip().encode().splitlines() for event in log.read(line.strip())]


def test_calls_that_were_interrupted_by_another_process_are_joined():
    assert events(r"""
        7 openat(AT_FDCWD</w>, "a \"b\"\303\251", O_RDONLY <unfinished ...>
        8 openat(3</other>, "c", O_WRONLY|O_CREAT|O_TRUNC, 0666) = 4</other/c>
        7 <... openat resumed>) = 3</w/a>
    """) == [("create", "/other/c"), ("read", '/w/a "b"é')]


def test_path_of_a_process_with_an_unknown_folder_counts_in_every_candidate():
    assert events("""
        7 chdir("sub") = 0
        8 access("x", R_OK) = -1 ENOENT (No such file or directory)
        7 execve("./tool", ["./tool", "y"], 0x1 /* 3 vars */) = 0
    """) == [
        ("probe", "/start/sub"),
        ("missing", "/start/sub/x"),
        ("missing", "/start/x"),
        ("program", "/start/sub/tool"),
    ]


def test_sockets():
    assert events("""
        7 connect(3<socket:[1]>, {sa_family=AF_INET, sin_port=htons(9), sin_addr=inet_addr("127.0.0.1")}, 16) = 0
        7 connect(3<socket:[1]>, {sa_family=AF_UNIX, sun_path="/run/a"}, 110) = -1 ENOENT (No such file or directory)
        7 bind(3<socket:[1]>, {sa_family=AF_INET, sin_port=htons(9), sin_addr=inet_addr("0.0.0.0")}, 16) = -1 EPERM (x)
    """) == [("connect", "127.0.0.1"), ("missing", "/run/a")]
