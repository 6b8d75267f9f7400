"""The SHA-256 of each published file, by its path under the data folder."""

SHA256 = {
    "cora/cora.npz": ("398a5c8f949a4f2a3c8fb248f777d2756c654de714762d6a18c04eaa19a96271"),
    "cora/cora_meta_adj_0.05.npz": ("bfb6ed914acbae726906ff0aa09b5ae70713849dcc637d8f08eeb27c0ef24c1f"),
    "cora/cora_meta_adj_0.1.npz": ("fbb6b1485cdfa93ae23501f950b43f4dc96eb09099f5fec3d67b93a92394dbd7"),
    "cora/cora_meta_adj_0.15.npz": ("f22e02303c239ba236acf3c214e4ff8e2539d68992737e2d909d02a96eabfc88"),
    "cora/cora_meta_adj_0.2.npz": ("adbe44b4014bc183525d8f55f2173c091fad9cc5c97e01a08a423ee6ceea8caa"),
    "cora/cora_meta_adj_0.25.npz": ("2e0e4eb2293a48f9a54c612bb1ac36b7ef4e643626acf4c159792b2cb6b534d8"),
    "cora/cora_nettack_adj_1.0.npz": ("34bebc2f07bd6d6c26d60aeaa04468188c473d3166461e591f5118b554533a2e"),
    "cora/cora_nettack_adj_2.0.npz": ("fee90b13ccf0c23b14e0cf087ce41e584bc0c964436853894c01cde48f54fb80"),
    "cora/cora_nettack_adj_3.0.npz": ("aa333452e7852f75a26c8d77b73b6d905406253cabc46338a1e96f3cafda2557"),
    "cora/cora_nettack_adj_4.0.npz": ("12782aff23c81c44c2b15fd0e2fb31f953ae32814c4c4b8ab0452481c312150f"),
    "cora/cora_nettack_adj_5.0.npz": ("f0e64db018d3278ecba60a999091b9f3c1bab0b5a07a3bf3e97995cfaa5e71ef"),
    "cora/cora_nettacked_nodes.json": ("09ac6e4debd2c0dd4288e1130349da6547bfe971864a82d717e782f2f7953cbf"),
    "cora/cora_prognn_splits.json": ("40a3e7e4025c349095d425c597a9db53b2ddd2437f0d5ccf7b46417d912f1db0"),
    "citeseer/citeseer.npz": ("36e9a5bbe84eaa0c3c6b226f8b27450bb79246a5df22c375b3bacddb856efa8e"),
    "citeseer/citeseer_meta_adj_0.05.npz": (
        "8d27840b7ead85ed90260d54a6f4ff65740d869e1203017111c7fa9ef355242f"
    ),
    "citeseer/citeseer_meta_adj_0.1.npz": (
        "5c333f8c92267ccd6f08ec27c421e9f0a17d9dda58729c93c7c823794c7c23f3"
    ),
    "citeseer/citeseer_meta_adj_0.15.npz": (
        "69069c65343fc75c7b508bd97263a1a2d96212f62e72259ce34c4146f6db866d"
    ),
    "citeseer/citeseer_meta_adj_0.2.npz": (
        "599e1fb14330bb5451216a5cebe7987840ecfa6a2d41004088f616e8653e9f5a"
    ),
    "citeseer/citeseer_meta_adj_0.25.npz": (
        "63ff4f587683c93f36ff9ef987b9efad36260af5407bdf1a4175359dfb25ce91"
    ),
    "citeseer/citeseer_nettack_adj_1.0.npz": (
        "54c2c3aa78ec07665abd60fb24efd8a0eb1ec7ee012cdcea624b344488091c31"
    ),
    "citeseer/citeseer_nettack_adj_2.0.npz": (
        "14f931cda7e2e2851e6370c18df505be1c0c09c16b77e44be98d01fdb44d5e55"
    ),
    "citeseer/citeseer_nettack_adj_3.0.npz": (
        "481b4edf430bcaae435765b33fd9f18779c6764436361c673b1812ea8d7154b9"
    ),
    "citeseer/citeseer_nettack_adj_4.0.npz": (
        "2fd8ae75036a8e9161cc385e04dd175687cb2c5766a7c813566a44aa30fff95f"
    ),
    "citeseer/citeseer_nettack_adj_5.0.npz": (
        "2783e043bd41379e6d67088df56451a27298b390119671a87ddff6e622ab5b10"
    ),
    "citeseer/citeseer_nettacked_nodes.json": (
        "a9911a5de538cfa856322d76d2095384d4c3a32aa3ff828b37365c6c247ed868"
    ),
    "citeseer/citeseer_prognn_splits.json": (
        "12ab5787371b8826691d0c6f33ba7c250dff2754a0f571578bc83920594bb9a3"
    ),
    "disease_pathways/bio-pathways-associations.csv": (
        "d7f326d68756da5f1ffae586dc9795c6cebd66d1fed882d2656a83242ee9a0b6"
    ),
    "disease_pathways/bio-pathways-network.csv": (
        "a7c2897c205856abacf57f469eb8f8afaeedccc9ac479617a1aadccd5b81ac61"
    ),
}
